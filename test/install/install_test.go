//go:build unix

// Package install_test uses Databelt as a newcomer does: installed from a clone
// of the last commit, and run in an empty folder.
package install_test

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// cloneFolder is the same from run to run unless it is in use, because the build cache knows a package by its folder.
func cloneFolder(t *testing.T) string {
	folder := filepath.Join(os.TempDir(), fmt.Sprint("databelt-clone-", os.Getuid()))
	if os.Mkdir(folder, 0o700) != nil {
		return t.TempDir()
	}
	return folder
}

// install returns the program. The clone is gone by then, so nothing can be read from it.
func install(t *testing.T) string {
	if _, err := os.Stat(filepath.Join(testenv.Root(), ".git")); err != nil {
		testenv.Missing(t, "there is no repository to clone: %v", err)
	}
	clone, bin := cloneFolder(t), t.TempDir()
	defer func() {
		if err := os.RemoveAll(clone); err != nil {
			t.Error(err)
		}
	}()
	for _, args := range [][]string{
		{testenv.Program(t, "git"), "clone", "--quiet", testenv.Root(), "."},
		{"go", "install", "./cmd/databelt"},
	} {
		command := exec.CommandContext(t.Context(), args[0], args[1:]...)
		command.Dir, command.Env = clone, append(os.Environ(), "GOBIN="+bin)
		if output, err := command.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", command, err, output)
		}
	}
	return filepath.Join(bin, "databelt")
}

// newcomer has one empty folder, which is also home and temporary folder, and no other programs.
type newcomer struct {
	*testing.T
	program, folder string
}

func (n newcomer) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(n.Context(), testenv.Patience)
	n.Cleanup(cancel)
	command := exec.CommandContext(ctx, n.program, args...)
	command.Dir, command.Env = n.folder, []string{"PATH=", "HOME=" + n.folder, "TMPDIR=" + n.folder}
	return command
}

// start waits for a line that matches, and returns the URL in it. interrupt
// sends Ctrl-C, and wants exit 0.
func (n newcomer) start(pattern string, args ...string) (url string, interrupt func()) {
	command := n.command(args...)
	output, err := command.StdoutPipe()
	if command.Stderr = command.Stdout; err == nil {
		err = command.Start()
	}
	if err != nil {
		n.Fatal(err)
	}
	n.Cleanup(func() { _ = command.Wait() }) // The end of the test kills it.
	announcement := regexp.MustCompile(pattern + `(http://127\.0\.0\.1:\d+)`)
	for lines := bufio.NewScanner(output); lines.Scan(); {
		n.Log(lines.Text())
		if match := announcement.FindStringSubmatch(lines.Text()); match != nil {
			return match[1], func() {
				_ = command.Process.Signal(os.Interrupt)
				rest, _ := io.ReadAll(output)
				if err := command.Wait(); err != nil {
					n.Errorf("after Ctrl-C: %v\n%s", err, rest)
				}
			}
		}
	}
	n.Fatal("it ended without giving its URL")
	return "", nil
}

func (n newcomer) wantNothingLeft() {
	if left, err := os.ReadDir(n.folder); err != nil || len(left) > 0 {
		n.Errorf("left behind: %v (%v)", left, err)
	}
}

func get(url string) string {
	response, err := http.Get(url)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return string(body)
}

const manifests = `
apiVersion: eventing.knative.dev/v1
kind: Broker
metadata: {name: default, annotations: {eventing.knative.dev/broker.class: Databelt}}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata: {name: all}
spec: {broker: default, subscriber: {uri: %q}}
`

func TestInstalledProgram(t *testing.T) {
	program := install(t)

	t.Run("demo", func(t *testing.T) {
		n := newcomer{t, program, t.TempDir()}
		command := n.command("demo", "--json")
		command.Stderr = t.Output()
		output, err := command.Output()
		var result struct{ WaterFraction, People float64 }
		if err != nil || json.Unmarshal(output, &result) != nil || result.People != 7 || result.WaterFraction <= 0 || result.WaterFraction >= 1 {
			t.Errorf("%v: %s", err, output)
		}
		n.wantNothingLeft()
	})

	t.Run("demo --serve", func(t *testing.T) {
		n := newcomer{t, program, t.TempDir()}
		url, interrupt := n.start("The page is at ", "demo", "--serve", "--admin-listen", "127.0.0.1:0")
		testenv.Eventually(t, func() error {
			if letters := get(url + "/_api/v1/dead-letters"); !strings.Contains(letters, "on purpose") {
				return fmt.Errorf("dead letters: %s", letters)
			}
			return nil
		})
		interrupt()
		n.wantNothingLeft()
	})

	t.Run("serve", func(t *testing.T) {
		n := newcomer{t, program, t.TempDir()}
		payload, read := strings.Repeat("a state ", 100_000), make(chan string, 10)
		function := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { read <- get(r.Header.Get("Ce-Dataref")) }))
		defer function.Close()
		if err := os.WriteFile(filepath.Join(n.folder, "broker.yaml"), fmt.Appendf(nil, manifests, function.URL), 0o600); err != nil {
			t.Fatal(err)
		}
		url, interrupt := n.start(`serving.*?\burl\W+`, "serve", "-f", "broker.yaml", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0")
		send := n.command("send", url+"/default/default", "--type", "greeting")
		send.Stdin = strings.NewReader(payload)
		if output, err := send.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		testenv.Eventually(t, func() error {
			if len(read) == 0 {
				return fmt.Errorf("%s was not called", function.URL)
			}
			return nil
		})
		if got := <-read; got != payload {
			t.Errorf("the function read %.80q", got)
		}
		interrupt()
	})
}
