//go:build linux

package power

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// process is a program that writes to the disk.
type process struct {
	name    string
	pid     int
	logFile string
	exited  chan struct{}
}

// start starts a program, whose output replaces the last one's in the folder logs.
func start(t *testing.T, logs, program string, arguments ...string) *process {
	p := &process{name: filepath.Base(program), exited: make(chan struct{})}
	p.logFile = filepath.Join(logs, p.name)
	log, err := os.Create(p.logFile)
	must(t, err)
	command := exec.Command(program, arguments...)
	command.Stdout, command.Stderr = log, log
	// Redis forks to rewrite its files, and that child must stop with it.
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	must(t, errors.Join(command.Start(), log.Close()))
	p.pid = command.Process.Pid
	go func() {
		_ = command.Wait()
		close(p.exited)
	}()
	return p
}

// killAll kills processes at once, and waits until neither they nor their children can write any more.
func killAll(processes []*process) {
	for _, p := range processes {
		_ = unix.Kill(-p.pid, unix.SIGKILL)
	}
	for _, p := range processes {
		<-p.exited
		// The test is the first process of its namespace, so orphans become its children.
		for {
			if _, err := unix.Wait4(-p.pid, nil, 0, nil); errors.Is(err, unix.ECHILD) {
				break
			}
		}
	}
}

// awaitReady waits until check passes. It returns an error if the process exits first.
func (p *process) awaitReady(t *testing.T, check func() error) (failure error) {
	testenv.Eventually(t, func() error {
		select {
		case <-p.exited:
			failure = fmt.Errorf("%s did not start:\n%s", p.name, p.log())
			return nil
		default:
		}
		if err := check(); err != nil {
			return fmt.Errorf("%w\n%s", err, p.log())
		}
		return nil
	})
	return failure
}

func (p *process) log() string {
	log, _ := os.ReadFile(p.logFile)
	return string(log)
}
