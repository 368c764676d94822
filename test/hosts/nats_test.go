//go:build linux

package hosts

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

// buildNATS builds the server and the client that nats/go.mod pins.
func buildNATS(b *testing.B) (server, client string) {
	b.Helper()
	folder := b.TempDir()
	build := exec.Command("go", "build", "-buildvcs=false", "-o", folder, ".", "github.com/nats-io/nats-server/v2")
	build.Dir = filepath.Join(testenv.Root(), "test", "hosts", "nats")
	if output, err := build.CombinedOutput(); err != nil {
		b.Fatalf("building NATS: %v\n%s", err, output)
	}
	return filepath.Join(folder, "nats-server"), filepath.Join(folder, "nats")
}

// startObjectStore runs a NATS server on the far host. A transfer is a put from the near host, and then a get on the far one.
func startObjectStore(b *testing.B, near, far *netns.Host) transfer {
	b.Helper()
	serverProgram, clientProgram := buildNATS(b)
	server := far.Start(serverProgram, "--jetstream", "--store_dir", b.TempDir(), "--port", "4222", "--http_port", "8222")
	awaitServing(b, far, server, "http://127.0.0.1:8222/healthz")
	for _, host := range []*netns.Host{far, near} {
		client := host.Start(clientProgram, "-server", "nats://"+far.IP+":4222", "-listen", loopback)
		awaitServing(b, host, client, "http://"+loopback+"/readyz")
	}
	objects := 0
	return func(data []byte) time.Duration {
		objects++
		url, began := fmt.Sprintf("http://%s/object-%d", loopback, objects), time.Now()
		if status, answer := upload(b, near, http.MethodPut, url, http.Header{}, data); status != http.StatusOK {
			b.Fatalf("the put got %d %s", status, answer)
		}
		var digest string
		err := get(b.Context(), far, url, func(response *http.Response) (err error) {
			digest, err = digestOf(response.Body)
			return err
		})
		took := time.Since(began)
		if err != nil || digest != rig.Digest(data) {
			b.Fatalf("the get failed or gave other data: %v", err)
		}
		return took
	}
}
