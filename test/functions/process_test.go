// Package functions_test runs the SDK, the helpers and the examples in real processes.
package functions_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

type values = map[string]string

func TestMain(m *testing.M) { rig.Main(m) }

// process is a function.
type process struct {
	url    string
	log    string
	cmd    *exec.Cmd
	exited chan struct{}
}

func inRepository(path string) string { return filepath.Join(testenv.Root(), path) }

func startFunction(t *testing.T, env []string, command ...string) *process {
	t.Helper()
	address := rig.FreeAddress(t)
	host, port, _ := net.SplitHostPort(address)
	return start(t, address, append(env, "HOST="+host, "PORT="+port, "PYTHONDONTWRITEBYTECODE=1"), command...)
}

// start runs a command until the test ends, and waits for it to listen on address.
func start(t *testing.T, address string, env []string, command ...string) *process {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	p := &process{url: "http://" + address, log: log.Name(), exited: make(chan struct{})}
	p.cmd = exec.Command(testenv.Program(t, command[0]), command[1:]...)
	p.cmd.Env, p.cmd.Stdout, p.cmd.Stderr = append(os.Environ(), env...), log, log
	if err := p.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		defer close(p.exited)
		_ = errors.Join(p.cmd.Wait(), log.Close())
	}()
	t.Cleanup(func() {
		p.stop(os.Kill)
		if t.Failed() {
			t.Logf("%s printed:\n%s", command, p.output())
		}
	})
	testenv.Eventually(t, func() error {
		select {
		case <-p.exited:
			t.Fatalf("%s exited", command[0])
		default:
		}
		connection, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return connection.Close()
	})
	return p
}

func (p *process) stop(signal os.Signal) {
	_ = p.cmd.Process.Signal(signal)
	<-p.exited
}

func (p *process) output() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}

// call posts an event in binary mode, and returns the answer's status and body.
func call(t *testing.T, url string, attributes values, data []byte) (int, string) {
	t.Helper()
	all := values{"specversion": "1.0", "id": rand.Text(), "source": "/test"}
	maps.Copy(all, attributes)
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, bytes.NewReader(data))
	if err != nil {
		t.Fatal(err)
	}
	for name, value := range all {
		event.SetHeaders(request.Header, event.Attributes{event.Text(name, value)}, false)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(body)
}
