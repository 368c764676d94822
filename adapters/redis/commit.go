package redis

import (
	"context"
	_ "embed"
	"errors"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
)

//go:embed commit.lua
var commitSource string

var commitScript = newScript(commitSource)

func (q *queueStore) Commit(ctx context.Context, ops []queue.Op, freeing bool) error {
	if err := errors.Join(storerules.CheckOps(ops), q.claim.err()); err != nil || len(ops) == 0 {
		return err
	}
	q.committing.Lock()
	defer q.committing.Unlock()
	if err := q.space.verify(ctx, q.client); err != nil {
		return err
	}
	q.turn++
	plan := planCommit(q.space, ops)
	arguments := make([]any, 0, len(plan.keys)+5+3*len(plan.steps)+2*len(ops))
	arguments = append(append(arguments, plan.keys...), q.space.newFormat(), freeing, q.lastSeq.Load(), &q.writer, q.turn)
	for _, step := range plan.steps {
		arguments = step.appendTo(arguments)
	}
	seq, err := q.client.run(ctx, commitScript, len(plan.keys), arguments...).Uint64()
	if err != nil {
		return q.client.failure(err)
	}
	for _, step := range plan.steps {
		for _, op := range step.ops {
			if op.Verb == queue.Append {
				seq++
				op.Seq = seq
			}
		}
	}
	q.sawSeq(seq)
	return nil
}

// step is ops of one verb on one lane or table.
type step struct {
	verb queue.Verb
	// key is the index, from 1, of the first of its two keys.
	key int
	ops []*queue.Op
}

// commitPlan is a commit gathered into few steps, since a call from Lua costs
// more than the work that it does.
type commitPlan struct {
	keys  []any
	steps []*step
}

// planCommit moves an op forward to an earlier step wherever that cannot change
// the outcome. In a lane it never can: the three verbs commute, given that no op
// can know the Seq of an Append in its own commit. In a table, a step ends where
// the verb changes.
func planCommit(keys *space, ops []queue.Op) commitPlan {
	type container struct {
		name  string
		table bool
	}
	type openSteps struct {
		key    int
		byVerb [queue.Delete + 1]*step
	}
	plan := commitPlan{keys: []any{keys.meta(), keys.lanes()}}
	seen := map[container]*openSteps{}
	var appends []*step
	for i := range ops {
		op := &ops[i]
		in := container{op.In, op.Verb >= queue.Put}
		open := seen[in]
		if open == nil {
			open = &openSteps{key: len(plan.keys) + 1}
			seen[in] = open
			if in.table {
				plan.keys = append(plan.keys, keys.table(op.In), keys.order(op.In))
			} else {
				plan.keys = append(plan.keys, keys.lane(op.In), keys.rewrites(op.In))
			}
		}
		current := open.byVerb[op.Verb]
		if current == nil {
			current = &step{verb: op.Verb, key: open.key}
			open.byVerb[queue.Put], open.byVerb[queue.Delete] = nil, nil
			open.byVerb[op.Verb] = current
			if op.Verb == queue.Append {
				appends = append(appends, current)
			} else {
				plan.steps = append(plan.steps, current)
			}
		}
		current.ops = append(current.ops, op)
	}
	// Appends go last, out of reach of an op on a Seq that was absent.
	plan.steps = append(plan.steps, appends...)
	return plan
}

var stepNames = [...]any{
	queue.Append: "append", queue.Rewrite: "rewrite", queue.Remove: "remove", queue.Put: "put", queue.Delete: "delete",
}

func (s *step) appendTo(arguments []any) []any {
	values := len(s.ops)
	if s.verb == queue.Rewrite || s.verb == queue.Put {
		values *= 2
	}
	arguments = append(arguments, stepNames[s.verb], s.key, values)
	for _, op := range s.ops {
		// go-redis takes pointers to numbers and strings, which cost no allocation.
		switch s.verb {
		case queue.Append:
			arguments = append(arguments, op.Value)
		case queue.Rewrite:
			arguments = append(arguments, &op.Seq, op.Value)
		case queue.Remove:
			arguments = append(arguments, &op.Seq)
		case queue.Put:
			arguments = append(arguments, &op.Key, op.Value)
		case queue.Delete:
			arguments = append(arguments, &op.Key)
		}
	}
	return arguments
}
