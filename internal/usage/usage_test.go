package usage

import (
	"context"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/internal/dataplane"
)

// slowNode takes a tenth of a second over each page of its dead letters.
type slowNode struct {
	dataplane.Inventory
	letters int
}

func (*slowNode) Used() int64                                     { return 0 }
func (*slowNode) Capacity() int64                                 { return 0 }
func (*slowNode) Backlog(context.Context) (map[string]int, error) { return nil, nil }

func (n *slowNode) DeadLetters(_ context.Context, after string, limit int) (page []dataplane.DeadLetter, _ error) {
	time.Sleep(100 * time.Millisecond)
	last, _ := strconv.Atoi(after)
	for id := last + 1; id <= min(last+limit, n.letters); id++ {
		page = append(page, dataplane.DeadLetter{ID: strconv.Itoa(id), Trigger: "t"})
	}
	return page, nil
}

func TestManyDeadLettersAreCountedOverSeveralLooks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := Cache{Node: &slowNode{letters: 6000}}
		for i, look := range []struct {
			after time.Duration
			want  int
		}{{0, 2500}, {time.Second, 2500}, {time.Minute, 5000}, {time.Minute, 6000}, {time.Minute, 6000}} {
			time.Sleep(look.after)
			if held, err := c.Take(t.Context()); err != nil || held.DeadLetters["t"] != look.want {
				t.Errorf("look %d: %v, want %d; %v", i, held.DeadLetters, look.want, err)
			}
		}
	})
}
