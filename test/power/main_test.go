//go:build linux

// Package power cuts the power of a node's disk while the node is under load. It needs root.
package power

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// fewCuts is enough for a backlog to grow and drain.
const fewCuts = 6

var (
	cuts = flag.Int("cuts", fewCuts, "the number of cuts under load, for each store")
	seed = flag.Uint64("seed", 1, "decides the events, the subscriber's pauses and the places of the cuts")
)

// isolatedVariable tells the test binary that it already has its namespaces.
const isolatedVariable = "DATABELT_TEST_POWER_ISOLATED"

// notIsolated says why the tests cannot run here.
var notIsolated error

// TestMain runs the tests as the first process of new mount and process namespaces. However that process
// ends, the kernel kills the others and drops the mounts, which frees the loop devices and their files.
func TestMain(m *testing.M) {
	rig.RaceInProcesses = false
	if os.Getenv(isolatedVariable) == "" || os.Getpid() != 1 {
		// Pdeathsig follows the thread that starts the child.
		runtime.LockOSThread()
		tests := exec.Command("/proc/self/exe", os.Args[1:]...)
		tests.Env = append(os.Environ(), isolatedVariable+"=1")
		tests.Stdout, tests.Stderr = os.Stdout, os.Stderr
		// With Unshareflags, Go also makes every mount private.
		tests.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID, Unshareflags: unix.CLONE_NEWNS, Pdeathsig: unix.SIGKILL}
		if notIsolated = tests.Start(); notIsolated == nil {
			if err := tests.Wait(); err != nil {
				fmt.Fprintln(os.Stderr, err)
				os.Exit(1)
			}
			return
		}
	}
	rig.Main(m)
}

// needRoot skips the test, or fails it in CI, if it may not mount a disk.
func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		testenv.Missing(t, "power cuts need root")
	}
	// Root in a container often lacks these two.
	if err := errors.Join(notIsolated, unix.Access(loopControl, unix.R_OK|unix.W_OK)); err != nil {
		testenv.Missing(t, "this system gives no mount namespaces or no %s: %v", loopControl, err)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
