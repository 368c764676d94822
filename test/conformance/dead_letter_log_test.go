package conformance

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

func TestManyDeadLettersAreLoggedAsASummary(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, failing(http.StatusBadRequest))
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("many", "many", function.URL) + rig.Trigger("one", "one", function.URL)})
		send := func(eventType string, count int, wait time.Duration) {
			for range count {
				n.Send(eventType, nil)
			}
			rig.Sleep(wait)
		}
		send("many", 100, time.Second)
		send("one", 1, time.Minute)
		send("many", 20, time.Hour)
		send("many", 3, time.Second)
		n.Stop()

		var lines []string
		for line := range strings.Lines(n.Log()) {
			if strings.Contains(line, "dead letter") {
				lines = append(lines, line)
			}
		}
		want := []string{
			`"keeping a dead letter" trigger=default/many`, `"keeping a dead letter" trigger=default/one`,
			`trigger=default/many count=99 last_reason="status 400"`, "count=20 ", `"keeping a dead letter" trigger=default/many`, "count=2 ",
		}
		if len(lines) != len(want) {
			t.Fatalf("the log has %d lines about dead letters, want %d: %.1000s", len(lines), len(want), strings.Join(lines, ""))
		}
		for i, line := range lines {
			if !strings.Contains(line, want[i]) {
				t.Errorf("got %s, want %s", line, want[i])
			}
		}
	})
}
