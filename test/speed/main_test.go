// Package speed holds the benchmarks of whole nodes. Each measures real
// processes beside a baseline, in turns within one run, and reports the ratio.
package speed

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	cloudevents "github.com/cloudevents/sdk-go/v2"
	cehttp "github.com/cloudevents/sdk-go/v2/protocol/http"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

const relayVariable = "DATABELT_TEST_RELAY"

func TestMain(m *testing.M) {
	if listen, target, isRelay := strings.Cut(os.Getenv(relayVariable), " "); isRelay {
		fmt.Fprintln(os.Stderr, relay(listen, target))
		os.Exit(1)
	}
	rig.Main(m)
}

// relay is the baseline: sdk-go passing each event on, and storing nothing.
func relay(listen, target string) error {
	listener, err := net.Listen("tcp", listen)
	if err != nil {
		return err
	}
	// Its default of two idle connections would make the baseline easy to beat.
	pooled := &http.Transport{MaxIdleConnsPerHost: 1024}
	client, err := cloudevents.NewClientHTTP(
		cehttp.WithListener(listener), cloudevents.WithTarget(target), cloudevents.WithRoundTripper(pooled))
	if err != nil {
		return err
	}
	return client.StartReceiver(context.Background(), func(ctx context.Context, e cloudevents.Event) cloudevents.Result {
		if result := client.Send(ctx, e); !cloudevents.IsACK(result) {
			return result
		}
		return cloudevents.NewHTTPResult(http.StatusAccepted, "")
	})
}

// startRelay runs relay in a process of its own, as a node is.
func startRelay(b *testing.B, target string) string {
	address := rig.FreeAddress(b)
	process := exec.Command(os.Args[0])
	process.Env, process.Stderr = append(os.Environ(), relayVariable+"="+address+" "+target), os.Stderr
	if err := process.Start(); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() {
		_ = process.Process.Kill()
		_ = process.Wait()
	})
	testenv.Eventually(b, func() error {
		_, err := rig.Try(http.MethodOptions, "http://"+address, nil, nil)
		return err
	})
	return "http://" + address
}

func eachStore(b *testing.B, benchmark func(*testing.B, rig.StoreKind)) {
	for _, store := range []rig.StoreKind{rig.Redis, rig.Folder} {
		b.Run(string(store), func(b *testing.B) { benchmark(b, store) })
	}
}

// inTurns runs each measurement once to warm up and then rounds times, in turns,
// so that a change in the machine's load hits all alike. It returns their medians.
func inTurns(b *testing.B, rounds int, measure ...func() float64) []float64 {
	b.ReportMetric(0, "ns/op")
	samples := make([][]float64, len(measure))
	for round := range rounds + 1 {
		for i, once := range measure {
			if sample := once(); round > 0 {
				samples[i] = append(samples[i], sample)
			}
		}
	}
	medians := make([]float64, len(measure))
	for i := range samples {
		medians[i] = median(samples[i])
	}
	return medians
}

func median(samples []float64) float64 {
	slices.Sort(samples)
	return samples[len(samples)/2]
}

// statusMiB reads a memory figure of a node's process, such as VmHWM, its peak resident size.
func statusMiB(b *testing.B, n *rig.Node, field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.PID()))
	found := regexp.MustCompile(field + `:\s*(\d+) kB`).FindSubmatch(status)
	if found == nil {
		b.Skipf("this system does not tell a process's %s: %v", field, err)
	}
	kibibytes, _ := strconv.ParseFloat(string(found[1]), 64)
	return kibibytes / 1024
}
