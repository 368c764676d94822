// Package redistest starts real Redis servers on loopback for tests.
package redistest

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// Server is a redis-server process that ends with its test. Its methods are for
// one goroutine at a time.
type Server struct {
	tb        testing.TB
	program   string
	folder    string
	port      string
	arguments func(port string) []string

	process *os.Process
	exited  chan struct{}
}

// Start starts a server on a free port and waits until it is ready. It keeps an
// append-only file, synced each second. Further arguments, such as
// "--maxmemory", "8mb", override the defaults.
func Start(tb testing.TB, arguments ...string) *Server {
	tb.Helper()
	return launch(tb, func(port string) []string {
		return slices.Concat([]string{"--port", port, "--appendonly", "yes", "--save", ""}, arguments)
	})
}

func launch(tb testing.TB, arguments func(port string) []string) *Server {
	tb.Helper()
	s := &Server{tb: tb, program: testenv.Program(tb, "redis-server"), folder: tb.TempDir(), port: FreePort(tb), arguments: arguments}
	tb.Cleanup(s.Kill)
	s.Restart()
	return s
}

// FreePort returns a loopback port that no other test gets, also while its server is down.
func FreePort(tb testing.TB) string {
	tb.Helper()
	_, port, _ := net.SplitHostPort(testenv.FreeAddress(tb))
	return port
}

func (s *Server) start() error {
	s.tb.Helper()
	logPath := filepath.Join(s.folder, "log")
	log, err := os.Create(logPath)
	if err != nil {
		return err
	}
	command := exec.Command(s.program, append(s.arguments(s.port), "--bind", "127.0.0.1")...)
	command.Dir, command.Stdout, command.Stderr = s.folder, log, log
	endWithParent(command)
	if err := errors.Join(command.Start(), log.Close()); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.process, s.exited = command.Process, exited
	go func() {
		defer close(exited)
		_ = command.Wait() // Being killed is how it usually ends.
	}()
	// The log tells of readiness whatever the password, TLS or role, and is never
	// that of a stranger on the same port.
	var failure error
	testenv.Eventually(s.tb, func() error {
		select {
		case <-exited:
			output, _ := os.ReadFile(logPath)
			failure = fmt.Errorf("redis-server exited:\n%s", output)
			return nil
		default:
		}
		output, _ := os.ReadFile(logPath)
		if bytes.Contains(output, []byte("Ready to accept connections")) || bytes.Contains(output, []byte("+monitor")) {
			return nil
		}
		return fmt.Errorf("redis-server is not ready:\n%s", output)
	})
	return failure
}

// Addr returns the server's host and port.
func (s *Server) Addr() string { return "127.0.0.1:" + s.port }

// URL returns the server's redis:// URL.
func (s *Server) URL() string { return "redis://" + s.Addr() }

// Addrs returns the servers' addresses as a URL lists them.
func Addrs(servers []*Server) string {
	addresses := make([]string, len(servers))
	for i, server := range servers {
		addresses[i] = server.Addr()
	}
	return strings.Join(addresses, ",")
}

// Stop shuts the server down in good order, if it runs.
func (s *Server) Stop() { s.end(syscall.SIGTERM) }

// Kill ends the server with SIGKILL, if it runs.
func (s *Server) Kill() { s.end(os.Kill) }

func (s *Server) end(signal os.Signal) {
	if s.process == nil {
		return
	}
	if s.process.Signal(signal) != nil {
		_ = s.process.Kill() // It has exited already, or the system has no such signal.
	}
	<-s.exited
	s.process = nil
}

// Restart stops the server if it runs, and starts it on the same port with what
// it had saved.
func (s *Server) Restart() {
	s.tb.Helper()
	s.Stop()
	if err := s.start(); err != nil {
		s.tb.Fatal(err)
	}
}

// RestartEmpty is Restart after the loss of all data.
func (s *Server) RestartEmpty() {
	s.tb.Helper()
	s.Kill()
	s.folder = s.tb.TempDir()
	s.Restart()
}

// TryRestart is Restart for a server that may refuse its files. The error has its log.
func (s *Server) TryRestart() error {
	s.tb.Helper()
	s.Stop()
	return s.start()
}

// Folder returns where the server keeps its files.
func (s *Server) Folder() string { return s.folder }
