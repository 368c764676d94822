package observe

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// browser returns a function that runs a script of the folder browser in headless Chromium.
func browser(tb testing.TB) func(script string, args ...string) string {
	tb.Helper()
	chromium, node := testenv.Program(tb, "chromium"), testenv.Program(tb, "node")
	if _, err := os.Stat(filepath.Join(testenv.Root(), "node_modules", "playwright-core")); err != nil {
		testenv.Missing(tb, "playwright-core is not installed; run npm ci")
	}
	return func(script string, args ...string) string {
		tb.Helper()
		command := exec.CommandContext(tb.Context(), node, append([]string{filepath.Join("browser", script)}, args...)...)
		command.Env = append(os.Environ(), "CHROMIUM="+chromium)
		output, err := command.CombinedOutput()
		if err != nil {
			tb.Fatalf("%s: %v\n%s", script, err, output)
		}
		return string(output)
	}
}

func TestThePageFollowsTheDemoAndReplaysItsDeadLetter(t *testing.T) {
	t.Parallel()
	browse := browser(t)
	demo := exec.CommandContext(t.Context(), rig.Binary(t), "demo", "--serve", "--admin-listen", "127.0.0.1:0")
	demo.Cancel, demo.WaitDelay, demo.Stderr = func() error { return demo.Process.Signal(os.Interrupt) }, time.Minute, t.Output()
	output, err := demo.StdoutPipe()
	if err == nil {
		err = demo.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_, _ = io.Copy(io.Discard, output)
		_ = demo.Wait()
	})
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if page := regexp.MustCompile(`http://127\.0\.0\.1:\d+`).FindString(lines.Text()); page != "" {
			browse("demo.js", page)
			return
		}
	}
	t.Fatal("the demo never said where its page is")
}

func TestThePageAsksForItsTokenAndShowsMarkupAsText(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x onerror=alert(1)>`
	browse := browser(t)
	to := broken(t, func(rig.Call) string { return "<script>alert(2)</script>" })
	c := rig.Start(t, rig.Options{
		Nodes: []string{"a type: edge", "b type: cloud"}, Links: []string{"from: a, to: b, latency: 1ms, bandwidth: 1Gbps"},
		Manifests: rig.Broker() + rig.Trigger("reader", "", to.URL, noRetry), Flags: []string{"--admin-token=let-me-in"},
	})
	c.Node("b").Kill()
	browse("markup.js", c.Node("a").AdminURL, "let-me-in", c.Node("a").Ingress(), markup)
}

// BenchmarkMap compares the page's frames with 10,000 satellites and with 100.
func BenchmarkMap(b *testing.B) {
	browse := browser(b)
	for _, side := range []int{10, 100} {
		b.Run(fmt.Sprint(side*side, "-satellites"), func(b *testing.B) {
			c := rig.Start(b, rig.Options{Nodes: []string{"site position: {lat: 48, lon: 16}"}, Manifests: rig.Broker(), Stopped: true})
			manifests, err := os.ReadFile(c.File)
			if err == nil {
				const constellation = "  constellations: [{name: leo, walker: {planes: %[1]d, perPlane: %[1]d, phasing: 1, altitude: 550km, inclination: 53}}]\n"
				err = os.WriteFile(c.File, fmt.Appendf(manifests, constellation, side), 0o600)
			}
			if err != nil {
				b.Fatal(err)
			}
			c.Nodes[0].Start()
			for b.Loop() {
				for unit, value := range decode[map[string]float64](b, strings.TrimSpace(browse("frames.js", c.Nodes[0].AdminURL))) {
					b.ReportMetric(value, unit)
				}
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}
