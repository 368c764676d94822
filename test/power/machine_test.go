//go:build linux

package power

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

const shownOfLog = 4000

// setup is what runs on a machine.
type setup struct {
	// program is the databelt command.
	program string
	// appendfsync is Redis's setting. Without it the store is a folder.
	appendfsync string
}

// machine is a node and its store, on a disk whose power can be cut.
type machine struct {
	setup
	disk *disk
	// url and adminURL change at each start, so that no late request of before a cut reaches the node.
	url, adminURL string
	// redisRepairs counts the starts at which Redis refused its append-only file.
	redisRepairs int

	t *testing.T
	// files is a folder that is not on the disk.
	files, store string
	node, redis  *process
}

func newMachine(t *testing.T, s setup, manifests string) *machine {
	size := 192 << 20
	if s.appendfsync != "" {
		// Redis keeps its old files until a rewrite is over, and many are cut short.
		size *= 4
	}
	m := &machine{setup: s, t: t, disk: newDisk(t, size), files: t.TempDir()}
	m.store = filepath.Join(m.disk.folder, "store")
	must(t, os.WriteFile(filepath.Join(m.files, "manifests.yaml"), []byte(manifests), 0o600))
	t.Cleanup(func() {
		m.stop()
		for _, name := range []string{filepath.Base(m.program), "redis-server"} {
			if log, err := os.ReadFile(filepath.Join(m.files, name)); err == nil && t.Failed() {
				t.Logf("the last log of %s:\n%s", name, log[max(0, len(log)-shownOfLog):])
			}
		}
	})
	return m
}

// startStore starts Redis, if the machine has one.
func (m *machine) startStore() error {
	if m.appendfsync == "" {
		return nil
	}
	// Redis never removes the file of a rewrite that was cut short, and those would fill the disk.
	leftovers, _ := filepath.Glob(filepath.Join(m.disk.folder, "temp-rewriteaof-*"))
	for _, path := range leftovers {
		must(m.t, os.Remove(path))
	}
	err := m.startRedis()
	if err == nil || !strings.Contains(err.Error(), "redis-check-aof") {
		return err
	}
	// A write that was never synced can leave the end of the file unreadable. This is the cure that Redis names.
	m.redisRepairs++
	repair := exec.Command(testenv.Program(m.t, "redis-check-aof"), "--fix", "appendonlydir/appendonly.aof.manifest")
	repair.Dir, repair.Stdin = m.disk.folder, strings.NewReader("y\n")
	if output, repairErr := repair.CombinedOutput(); repairErr != nil {
		return fmt.Errorf("%w\nredis-check-aof: %w\n%s", err, repairErr, output)
	}
	return m.startRedis()
}

func (m *machine) startRedis() error {
	address := testenv.FreeAddress(m.t)
	host, port, _ := net.SplitHostPort(address)
	// The node waits long, because a silent Redis is not what this test is about.
	m.store = "redis://" + address + "?timeout=1m"
	m.redis = start(m.t, m.files, testenv.Program(m.t, "redis-server"), "--bind", host, "--port", port, "--dir", m.disk.folder,
		"--save", "", "--appendonly", "yes", "--appendfsync", m.appendfsync, "--auto-aof-rewrite-min-size", "16mb")
	return m.redis.awaitReady(m.t, func() error {
		if !strings.Contains(m.redis.log(), "Ready to accept connections") {
			return errors.New("redis-server is not ready")
		}
		return nil
	})
}

// checkStore runs store check, for which a power cut is no damage.
func (m *machine) checkStore() error {
	if output, err := exec.Command(m.program, "store", "check", m.store).CombinedOutput(); err != nil {
		return fmt.Errorf("store check: %w\n%s", err, output)
	}
	return nil
}

// queuePath names no file if the store is Redis.
func (m *machine) queuePath() string { return filepath.Join(m.disk.folder, "store", "queue.db") }

// launchNode starts the node and waits for nothing.
func (m *machine) launchNode() {
	address, admin := testenv.FreeAddress(m.t), testenv.FreeAddress(m.t)
	m.url, m.adminURL = "http://"+address, "http://"+admin
	m.node = start(m.t, m.files, m.program, "serve", "-f", filepath.Join(m.files, "manifests.yaml"),
		"--store", m.store, "--listen", address, "--admin-listen", admin)
}

func (m *machine) awaitNode() error {
	return m.node.awaitReady(m.t, func() error {
		if !m.ready() {
			return errors.New("the node is not ready")
		}
		return nil
	})
}

func (m *machine) ready() bool {
	answer, _ := rig.Try(http.MethodGet, m.url+"/readyz", nil, nil)
	return answer.Status == http.StatusOK
}

// stop kills all that writes to the disk.
func (m *machine) stop() {
	var running []*process
	for _, p := range []*process{m.redis, m.node} {
		if p != nil {
			running = append(running, p)
		}
	}
	killAll(running)
	m.redis, m.node = nil, nil
}

var (
	errorLine   = regexp.MustCompile(`(?m)^.*(level=ERROR|panic).*$`)
	backlogLine = regexp.MustCompile(`(?m)^databelt_backlog\{.*\} [^0].*$`)
)

// loggedErrors returns the errors in the log of the running node. A power cut should cause none.
func (m *machine) loggedErrors() []string { return errorLine.FindAllString(m.node.log(), -1) }

// trace returns what the node knows of a workflow.
func (m *machine) trace(workflow string) []byte {
	output, _ := exec.Command(m.program, "trace", workflow, "--admin", m.adminURL).CombinedOutput()
	return output
}

// idle reports whether the node says that it has nothing to deliver.
func (m *machine) idle() bool {
	answer, err := rig.Try(http.MethodGet, m.adminURL+"/metrics", nil, nil)
	return err == nil && answer.Status == http.StatusOK && !backlogLine.Match(answer.Body)
}
