package rig

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/testkit/memstore"
	"databelt.dev/databelt/internal/testkit/redistest"
)

// Node is one node of a Cluster. It keeps its address and its store through restarts.
type Node struct {
	Name string
	// URL is its --listen address, and AdminURL its --admin-listen address.
	URL, AdminURL string
	// Store is its --store, and Redis the server behind that, if any.
	Store string
	Redis *redistest.Server
	// Host is its host in Network, and Disk its store, on the fake clock.
	Host string
	Disk *memstore.Store
	// Flags are added to the Cluster's, at the next start.
	Flags []string
	// Program, if set, is the databelt command to run at the next start in place of Binary.
	Program string
	// Inside is the running node, with Options.InProcess.
	Inside *node.Node

	cluster *Cluster
	process *exec.Cmd
	exited  chan struct{}
	// killed mutes the log and the notes of the node's latest start.
	killed *atomic.Bool

	mu    sync.Mutex
	log   bytes.Buffer
	notes []activity.Note
}

func newNode(c *Cluster, name string) *Node {
	n := &Node{Name: name, cluster: c}
	if b := bubbleOf(c.tb); b != nil {
		n.Host, n.Disk = name+"."+b.domain, memstore.New()
		n.URL = "http://" + b.freeAddress(n.Host)
	} else {
		n.Store = filepath.Join(c.tb.TempDir(), "store")
		n.URL, n.AdminURL = "http://"+FreeAddress(c.tb), "http://"+FreeAddress(c.tb)
	}
	if c.options.Store == Redis {
		n.Redis = redistest.Start(c.tb)
		n.Store = n.Redis.URL()
	}
	c.tb.Cleanup(func() {
		n.Kill()
		if strings.Contains(n.Log(), "DATA RACE") || strings.Contains(n.Log(), "panic") {
			c.tb.Errorf("node %s raced or panicked", name)
		}
		if c.tb.Failed() {
			log := n.Log()
			c.tb.Logf("log of node %s:\n%s", name, log[max(0, len(log)-8000):])
		}
	})
	return n
}

// Ingress returns the URL of Broker default/default.
func (n *Node) Ingress() string { return n.URL + "/default/default" }

// Start starts a stopped node and waits until it is ready.
func (n *Node) Start() {
	n.cluster.tb.Helper()
	n.Launch()
	n.AwaitReady()
}

// Launch starts a stopped node and waits for nothing.
func (n *Node) Launch() {
	tb := n.cluster.tb
	tb.Helper()
	if n.cluster.options.InProcess {
		n.startInside()
		return
	}
	arguments := []string{"serve", "-f", n.cluster.File, "--store", n.Store, "--listen", hostOf(n.URL)}
	if n.cluster.topology != "" {
		arguments = append(arguments, "--node", n.Name, "--secret", Secret)
	}
	program := n.Program
	if program == "" {
		program = Binary(tb)
	}
	n.process = exec.Command(program, slices.Concat(arguments, n.cluster.options.Flags, n.Flags)...)
	n.process.Env = append(os.Environ(), "DATABELT_ADMIN_LISTEN="+hostOf(n.AdminURL), "GORACE=atexit_sleep_ms=0")
	n.process.Stdout, n.process.Stderr = logWriter{n: n}, logWriter{n: n}
	if err := n.process.Start(); err != nil {
		tb.Fatal(err)
	}
	process, exited := n.process, make(chan struct{})
	n.exited = exited
	go func() {
		_ = process.Wait()
		close(exited)
	}()
}

func hostOf(url string) string { return url[strings.Index(url, "://")+3:] }

// expectReload returns a function that waits for the next reload.
func (n *Node) expectReload() (wait func()) {
	const message = "reloaded the manifests"
	before := strings.Count(n.Log(), message)
	return func() {
		if n.Inside != nil {
			n.applyInside()
		} else if n.process != nil {
			n.await(message, before+1)
		}
	}
}

// AwaitReady waits until /readyz answers 200.
func (n *Node) AwaitReady() {
	n.cluster.tb.Helper()
	Eventually(n.cluster.tb, func() error {
		select {
		case <-n.exited:
			n.cluster.tb.Fatalf("node %s exited", n.Name)
		default:
		}
		if answer, err := Try(http.MethodGet, n.URL+"/readyz", nil, nil); err != nil || answer.Status != http.StatusOK {
			return fmt.Errorf("node %s is not ready: %s %w", n.Name, answer.Body, err)
		}
		return nil
	})
}

// Kill ends the node at once: a process by SIGKILL. On the fake clock its store
// and its connections fail first, so nothing that it does while closing counts.
func (n *Node) Kill() {
	if n.Inside != nil {
		n.killInside()
	} else if n.process != nil {
		n.Signal(syscall.SIGKILL)
		n.Wait()
	}
}

// Stop shuts the node down in order, and returns its exit code.
func (n *Node) Stop() int {
	if n.Inside != nil {
		n.Inside.Shutdown(context.Background())
		n.Inside = nil
		return 0
	}
	n.Signal(syscall.SIGTERM)
	return n.Wait()
}

// Signal signals the node's process.
func (n *Node) Signal(signal os.Signal) { _ = n.process.Process.Signal(signal) }

// PID returns the id of the node's process.
func (n *Node) PID() int { return n.process.Process.Pid }

// Wait waits for the node's process to end, and returns its exit code.
func (n *Node) Wait() int {
	<-n.exited
	code := n.process.ProcessState.ExitCode()
	n.process, n.exited = nil, nil
	return code
}

type logWriter struct {
	n     *Node
	muted *atomic.Bool
}

func (w logWriter) Write(p []byte) (int, error) {
	if w.muted != nil && w.muted.Load() {
		return len(p), nil
	}
	w.n.mu.Lock()
	defer w.n.mu.Unlock()
	return w.n.log.Write(p)
}

// Log returns all that the node has logged, over all its starts.
func (n *Node) Log() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.String()
}

// AwaitLog waits until the log has the text.
func (n *Node) AwaitLog(text string) {
	n.cluster.tb.Helper()
	n.await(text, 1)
}

func (n *Node) await(text string, times int) {
	n.cluster.tb.Helper()
	Eventually(n.cluster.tb, func() error {
		if strings.Count(n.Log(), text) < times {
			return fmt.Errorf("node %s has not logged %q", n.Name, text)
		}
		return nil
	})
}

// Notes returns the notes of one kind that a node in this process has made.
func (n *Node) Notes(kind activity.Kind) []activity.Note {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(n.notes), func(what activity.Note) bool { return what.Kind != kind })
}

// AwaitNotes waits until there are at least count notes of a kind, and returns them.
func (n *Node) AwaitNotes(kind activity.Kind, count int) []activity.Note {
	n.cluster.tb.Helper()
	Eventually(n.cluster.tb, func() error {
		if have := len(n.Notes(kind)); have < count {
			return fmt.Errorf("node %s has %d notes of kind %d, want %d", n.Name, have, kind, count)
		}
		return nil
	})
	return n.Notes(kind)
}
