package kubernetes_test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func awaitOK(t *testing.T, url string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		answer, err := rig.Try(http.MethodGet, url, nil, nil)
		if err == nil && answer.Status != http.StatusOK {
			return fmt.Errorf("%s: %d %s", url, answer.Status, answer.Body)
		}
		return err
	})
}

// process is a program that ends with the test that owns it.
type process struct {
	command *exec.Cmd
	logPath string
	wait    func() error
}

func start(owner *testing.T, name string, env []string, program string, args ...string) *process {
	p := &process{command: exec.Command(program, args...), logPath: filepath.Join(owner.TempDir(), "log")}
	log, err := os.Create(p.logPath)
	must(owner, err)
	p.command.Env, p.command.Stdout, p.command.Stderr = append([]string{}, env...), log, log
	must(owner, p.command.Start())
	must(owner, log.Close())
	p.wait = sync.OnceValue(p.command.Wait)
	owner.Cleanup(func() {
		p.kill()
		if text := readFile(owner, p.logPath); owner.Failed() {
			owner.Logf("the log of %s ends with:\n%s", name, text[max(0, len(text)-3000):])
		}
	})
	return p
}

func (p *process) kill() {
	_ = p.command.Process.Kill() // It may be over already.
	_ = p.wait()
}

// stop ends the process as a kubelet would, and expects a clean exit.
func (p *process) stop(t *testing.T) {
	t.Helper()
	must(t, p.command.Process.Signal(syscall.SIGTERM))
	must(t, p.wait())
}
