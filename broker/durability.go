package broker

import (
	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/handover"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

func wireDurability(
	config dataplane.Config, ops *rpc.Mux, life *lifecycle, lanes *lane.Set, store *ledger.Ledger, payloads *payload.Store,
	named *names.Service, deadLetters *deadletter.Store, replicas *replica.Service, handovers *handover.Service,
) {
	replicas.DeadLetters = deadLetters
	replica.OpChanges.Serve(ops, replicas.AnswerChanges)
	replica.OpResign.Serve(ops, replicas.AnswerResign)
	named.Takeover, named.Hosts, named.Resigned = config.Takeover, replicas.Hosts, replicas.Resigned
	names.OpClaim.Serve(ops, named.AnswerClaim)
	names.OpReplicate.Serve(ops, named.AnswerReplicate)
	names.OpKept.Serve(ops, named.AnswerKept)
	store.OnTimers(record.NameVersionTimers, named.ForgetDeletions)
	store.OnChange(record.NameTerms, func(string, bool) { life.applied() })
	life.background.Loop(nil, named.Upkeep)
}
