//go:build linux

package netns

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const shownOfLog = 8000

// Process is a program that runs on a host until the test ends.
type Process struct {
	PID int

	logFile string
	exited  chan struct{}
}

// Start starts a program on this host. If the test fails, the end of its output is logged.
func (h *Host) Start(program string, arguments ...string) *Process {
	tb := h.network.tb
	tb.Helper()
	p := &Process{logFile: filepath.Join(tb.TempDir(), "log"), exited: make(chan struct{})}
	log, err := os.Create(p.logFile)
	h.network.must(err)
	defer func() { _ = log.Close() }()
	command := exec.Command(program, arguments...)
	command.Stdout, command.Stderr = log, log
	h.network.must(h.start(command))
	p.PID = command.Process.Pid
	go func() {
		_ = command.Wait()
		close(p.exited)
	}()
	tb.Cleanup(func() {
		name := filepath.Base(program) + " on " + h.Name
		if p.Exited() {
			tb.Errorf("%s ended early: %v", name, command.ProcessState)
		}
		_ = command.Process.Kill()
		<-p.exited
		if tb.Failed() {
			log := p.Log()
			tb.Logf("log of %s:\n%s", name, log[max(0, len(log)-shownOfLog):])
		}
	})
	return p
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Log returns all that the process has printed.
func (p *Process) Log() string {
	log, _ := os.ReadFile(p.logFile)
	return string(log)
}

// Output runs a command on this host and returns its standard output. An error has all that it printed.
func (h *Host) Output(command *exec.Cmd) ([]byte, error) {
	var output, complaints bytes.Buffer
	command.Stdout, command.Stderr = &output, &complaints
	err := h.start(command)
	if err == nil {
		err = command.Wait()
	}
	if err != nil {
		return nil, fmt.Errorf("%s on %s: %w\n%s%s", command, h.Name, err, &output, &complaints)
	}
	return output.Bytes(), nil
}

func (h *Host) start(command *exec.Cmd) error {
	// No host can reach the machine's proxy.
	command.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return strings.HasSuffix(strings.ToLower(name), "_proxy")
	})
	// A test that is killed runs no clean-up.
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return h.inside(command.Start)
}
