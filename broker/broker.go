// Package broker is the data plane of a Databelt node. It takes CloudEvents in,
// keeps large payloads as states, moves each to the node that needs it, calls
// the subscribers and routes their replies.
//
// One rule orders every write: a state is stored before the entry that refers
// to it, and an entry is removed only in the commit that stores what follows
// from it. So a crash can repeat work but never lose it.
package broker

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/dedupe"
	"databelt.dev/databelt/broker/internal/deliver"
	"databelt.dev/databelt/broker/internal/drain"
	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/handover"
	"databelt.dev/databelt/broker/internal/intake"
	"databelt.dev/databelt/broker/internal/join"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/outbound"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/placer"
	"databelt.dev/databelt/broker/internal/rebuild"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// New starts a node. It is ready once it has routes and its store answers.
func New(config dataplane.Config) dataplane.Node {
	self, peers := config.Name, config.Peers
	if config.Carrying == nil {
		config.Carrying = func(string, int64) func() { return func() {} }
	}
	// Workers run deliveries, and stop first. Background runs all that serves them.
	background := group.New(context.Background())
	workers := group.New(background.Context())

	// The parts. Each uses only those before it.
	reporter := &report.Reporter{Node: self, Log: cmp.Or(config.Log, slog.New(slog.DiscardHandler)), Observer: config.Observe, Tracer: config.Tracer}
	lanes := &lane.Set{Store: config.Store.Queue(), Workers: workers}
	router := &routing.Router{Self: self}
	router.Applying = func(t *routing.Table) { lanes.Budget.Set(callBudget(t, config.MaxCalls)) }
	store := &ledger.Ledger{Store: config.Store, Lanes: lanes, Report: reporter}
	payloads := &payload.Store{States: config.Store.States(), Ledger: store, Report: reporter, Overhead: config.StateOverhead}
	remoteHolds := &payload.RemoteHolds{Payloads: payloads, Ledger: store, Router: router, Peers: peers}
	room := &space.Manager{Limit: config.StoreLimit, Markup: config.StateMarkup, Ledger: store, Payloads: payloads, Router: router}
	turns := &link.Queues{Peers: peers}
	transfers := &transfer.Manager{
		Self: self, Peers: peers, Queues: turns, Snapshot: config.Snapshot, Router: router, Ledger: store, Payloads: payloads, Space: room, Report: reporter,
		Global: config.Global, Background: background, Carrying: config.Carrying,
	}
	evacuator := transfer.NewEvacuator(transfers, config.Snapshot)
	places := &placer.Placer{Self: self, Peers: peers, Queues: turns, Lanes: lanes, Report: reporter, Snapshot: config.Snapshot, Readings: config.Readings}
	named := &names.Service{
		Self: self, Peers: peers, Router: router, Ledger: store, Payloads: payloads, Transfers: transfers, Placer: places, Report: reporter,
		Background: background, Takeover: config.Takeover,
	}
	queues := &outbound.Counter{Self: self, Queue: lanes.Events.Whole(lanes.Store), Router: router}
	deadLetters := &deadletter.Store{Ledger: store, Router: router}
	joins := &join.Service{Self: self, Ledger: store, Router: router, Placer: places, Transfers: transfers}
	replicas := &replica.Service{
		Self: self, Peers: peers, Router: router, Ledger: store, Payloads: payloads, Space: room, Transfers: transfers,
		Placer: places, DeadLetters: deadLetters, Report: reporter, Takeover: config.Takeover,
	}
	transfers.Keepers = replicas.Keepers
	rebuilder := &rebuild.Service{Ledger: store, Payloads: payloads, Names: named, Report: reporter, SetAside: config.SetAside}
	drains := &drain.Service{
		Self: self, Peers: peers, Router: router, Ledger: store, Payloads: payloads, Space: room, Transfers: transfers,
		DeadLetters: deadLetters, Replicas: replicas, Report: reporter,
	}
	signer := grant.NewSigner(config.PublicURL, config.Secrets, store)
	repeats := &dedupe.Store{Ledger: store}
	ingress := &intake.Service{
		Self: self, MaxPayload: config.MaxPayload, Router: router, Ledger: store, Payloads: payloads, Space: room, Transfers: transfers,
		Placer: places, Names: named, Replicas: replicas, Dedupe: repeats, Signer: signer, Report: reporter,
	}
	receipts := &handover.Receipts{Peers: peers, Router: router, Ledger: store}
	handovers := &handover.Service{
		Self: self, Peers: peers, Router: router, Ledger: store, Payloads: payloads, Space: room, Transfers: transfers,
		Evacuator: evacuator, Placer: places, Replicas: replicas, Receipts: receipts, Report: reporter, Background: background,
	}
	poster, calls, reads := &deliver.Poster{Transfers: transfers, Intake: ingress, Dial: config.Dial, MaxIdle: config.MaxCalls}, &deliver.Calls{Lanes: lanes}, new(deliver.ReadCounts)
	caller := &deliver.Caller{
		Self: self, Router: router, Ledger: store, Payloads: payloads, Transfers: transfers, Placer: places, Names: named,
		Intake: ingress, Signer: signer, Poster: poster, Calls: calls, Reads: reads, Report: reporter, Working: workers.Context(),
	}
	reader := &deliver.Reader{
		Router: router, Payloads: payloads, Transfers: transfers, Names: named, Signer: signer, Calls: calls, Reads: reads, Report: reporter,
	}
	life := &lifecycle{
		workers: workers, background: background, router: router, ledger: store, routesChanged: group.NewSignal(),
		closeClients: poster.Close, flushLog: reporter.Flush,
	}

	// What each lane does with its jobs.
	jobs := &dispatcher{life: life, report: reporter, queues: turns, drain: drains, global: transfers.SyncGlobal, stages: map[record.Stage]stageHandler{
		record.CallStage: caller.Call,
		record.JoinStage: neverDue(joins.Add),
		record.SendStage: neverDue(handovers.Send),
		record.SinkStage: caller.PostToSink,
	}}
	lanes.Work, lanes.Limit, lanes.Rules, lanes.Abandoned = jobs.work, jobs.limit, jobs.rules, jobs.abandoned
	lanes.Budget.Short = jobs.shortOfCalls

	// What other nodes can ask.
	ops := &rpc.Mux{Check: func() error { return store.Health().Err }}
	payload.OpNeeded.Serve(ops, remoteHolds.Answer)
	payload.OpHoldChanges.Serve(ops, remoteHolds.Changes.Answer)
	transfer.OpDescribe.Serve(ops, transfers.Describe)
	transfer.OpStore.ServePush(ops, drain.GuardStates(drains, transfers.Receive))
	transfer.OpFetch.ServePull(ops, transfers.Supply)
	transfer.OpForward.Serve(ops, transfers.Forward)
	placer.OpLoad.Serve(ops, places.AnswerLoad)
	names.OpLatest.Serve(ops, named.AnswerLatest)
	names.OpPrefetch.Serve(ops, named.AnswerPrefetch)
	names.OpCarry.Serve(ops, named.AnswerCarry)
	names.OpPublish.Serve(ops, named.Apply)
	names.OpClaim.Serve(ops, named.AnswerClaim)
	names.OpReplicate.Serve(ops, drain.Guard(drains, named.AnswerReplicate))
	names.OpKept.Serve(ops, named.AnswerKept)
	replica.OpReplicate.Serve(ops, drain.Guard(drains, replicas.Receive))
	replica.OpResign.Serve(ops, replicas.AnswerResign)
	replica.OpPending.Serve(ops, replicas.AnswerPending)
	replica.OpChanges.Serve(ops, replicas.AnswerChanges)
	handover.OpBatch.Serve(ops, drain.Guard(drains, handovers.AcceptBatch))
	handover.OpUnfinished.Serve(ops, handovers.AnswerUnfinished)
	handover.OpHandOver.Serve(ops, drain.Guard(drains, handovers.Accept))
	handover.OpCustody.Serve(ops, drain.Guard(drains, handovers.AcceptCustody))
	drain.OpPass.Serve(ops, drain.Guard(drains, drains.Take))

	// Durable timers and background tasks. Each has a goroutine of its own.
	store.OnTimers(record.GraceTimers, payloads.EndGrace)
	store.OnTimers(record.AskTimers, remoteHolds.Announce)
	store.OnTimers(record.EvacuationTimers, evacuator.Check)
	store.OnTimers(record.UpdateTimers, named.ForgetUpdates)
	store.OnTimers(record.DeadLetterTimers, deadLetters.Expire)
	store.OnTimers(record.JoinTimers, joins.Expire)
	store.OnTimers(record.DedupeTimers, repeats.Forget)
	store.OnTimers(record.ReplicaTimers, replicas.Announce)
	store.OnTimers(record.NameVersionTimers, named.ForgetDeletions)
	store.OnTimers(record.GuardTimers, rebuilder.ForgetGuards)
	rebuilder.SurveySoon = store.Task("look into damaged records", rebuilder.Survey)
	payloads.FreeSoon = store.Task("free states", payloads.FreeCandidates)
	named.MoveSoon = store.Task("move named states", named.Move)
	named.FollowSoon = store.Task("follow named states", named.Follow)
	named.FollowLater = group.Debounce(10*time.Second, named.FollowSoon)
	receipts.SettleLater = group.Debounce(2*time.Second, store.Task("settle receipts", receipts.Settle))
	remoteHolds.Start(background)
	replicas.Start(background)
	drains.Start(background)
	joins.RerouteSoon = group.Debounce(time.Second, store.Task("move joins", joins.Reroute))
	sweep, recount := store.Task("sweep the store", payloads.Sweep), store.Task("count the store", store.Recount)
	unstage := store.Task("queue staged entries", store.Unstage)
	store.Task("drop the dead letters of deleted Triggers", deadLetters.DropOrphans)

	// The other calls from a part to a later one.
	reporter.Quiet = func() bool { return workers.Context().Err() != nil || store.Health().Err != nil }
	store.Ready, store.Stored = life.Ready, room.Stored
	store.Damaged = rebuilder.Damaged
	lanes.Damaged = func(name string, seq uint64, _ error) { rebuilder.Damaged(queue.Record{In: name, Seq: seq}) }
	store.Recover = append(store.Recover, rebuilder.Recover, signer.Recover, room.Recover, payloads.Recover, receipts.Recover, remoteHolds.Recover, replicas.Recover)
	store.InDoubt = group.Debounce(5*time.Second, func() {
		sweep()
		recount()
		unstage()
	})
	payloads.BeforeFree = transfers.Unshare
	remoteHolds.HasName, remoteHolds.EndCopy = named.Has, named.EndCopy
	named.Hosts, joins.Leaving = replicas.Hosts, drains.Passes
	ingress.PassedOn = reads.Read
	life.applied = func() {
		remoteHolds.Changes.ChangedAll(payload.NameCause)
		remoteHolds.Keeper.Refresh()
		replicas.Keeper.Refresh()
	}

	store.Start(background)
	background.Loop(nil, named.Upkeep)
	background.Go(func() { places.WatchLoad(router, life.routesChanged, background) })
	background.Go(func() {
		watchPeers(workers.Context(), peers, func() {
			lanes.WakeMany(lane.LinkPrefix)
			named.PeersChanged()
			named.FollowSoon()
			replicas.Keeper.Refresh()
		})
	})
	return struct {
		*lifecycle
		*rpc.Mux
		dataplane.Drainer
		httpRoutes
		inventory
	}{life, ops, drains, httpRoutes{life.Ready, drains.Enter, ingress, reader}, inventory{deadLetters, room, queues, payloads.List, store.Backlog}}
}
