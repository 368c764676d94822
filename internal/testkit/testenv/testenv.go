// Package testenv gives tests the real parts that they run against. What is
// missing skips a test on a developer's machine and fails it in CI.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
	"time"
)

// Missing skips the test, or fails it when CI is set.
func Missing(tb testing.TB, format string, args ...any) {
	tb.Helper()
	if os.Getenv("CI") != "" {
		tb.Fatalf(format, args...)
	}
	tb.Skipf(format, args...)
}

// Root returns the repository's top folder.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

// Data returns the path of third-party test data, which is kept outside the
// repository: in DATABELT_TEST_DATA, or else in ../shared/data.
func Data(tb testing.TB, elements ...string) string {
	tb.Helper()
	folder := os.Getenv("DATABELT_TEST_DATA")
	if folder == "" {
		folder = filepath.Join(Root(), "..", "shared", "data")
	}
	path := filepath.Join(append([]string{folder}, elements...)...)
	if _, err := os.Stat(path); err != nil {
		Missing(tb, "test data is absent: %v", err)
	}
	return path
}

// Program returns the path of an installed program.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(tb, "%s is not installed", name)
	}
	return path
}

// Patience bounds every wait for a condition. It is long so that a busy machine
// fails no test; it measures nothing.
const Patience = 90 * time.Second

// Eventually waits until check returns nil, and fails with its last error if
// that takes longer than Patience.
func Eventually(tb testing.TB, check func() error) {
	tb.Helper()
	Within(tb, Patience, check)
}

// Within is Eventually with a bound of its own. The longer it has waited, the less
// often it checks, so that hours on a fake clock cost little.
func Within(tb testing.TB, patience time.Duration, check func() error) {
	tb.Helper()
	for began := time.Now(); ; {
		err := check()
		if err == nil {
			return
		}
		waited := time.Since(began)
		if waited > patience {
			tb.Fatalf("gave up waiting after %v: %v", waited.Round(time.Second), err)
		}
		time.Sleep(max(10*time.Millisecond, waited/50))
	}
}
