//go:build linux

package power

import (
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

func TestAFolderLosesNothing(t *testing.T) { wantNoProblem(t, "") }

func TestRedisLosesNothingWithAppendfsyncAlways(t *testing.T) { wantNoProblem(t, "always") }

func wantNoProblem(t *testing.T, appendfsync string) {
	needRoot(t)
	t.Parallel()
	r := newRun(t, setup{rig.Binary(t), appendfsync})
	problems := r.cutPower(*cuts)
	wantNone(t, problems)
	if appendfsync == "" && len(problems) == 0 && *cuts >= fewCuts && r.compactions+r.compactionsCut == 0 {
		t.Error("the load never made the node compact its queue")
	}
}

func wantNone(t *testing.T, problems []string) {
	t.Helper()
	for _, problem := range problems[:min(len(problems), 10)] {
		t.Error(problem)
	}
}
