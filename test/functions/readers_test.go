package functions_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// reader is a function that prints "got TYPE: N bytes" once it takes its input for whole.
type reader struct {
	*process
	// gathers says that the action "gather" makes it read the named input in the attribute "names".
	gathers bool
	// chunked says that it takes a chunked request.
	chunked bool
}

// eachReader runs a test on every example, on both helpers and on the SDK.
func eachReader(t *testing.T, test func(*testing.T, reader)) {
	t.Run("go example", func(t *testing.T) {
		test(t, reader{process: startFunction(t, nil, rig.Build(t, "./functions/examples/go")), chunked: true})
	})
	t.Run("javascript example", func(t *testing.T) {
		test(t, reader{process: startFunction(t, nil, javaScriptExample(t)...), chunked: true})
	})
	t.Run("python example", func(t *testing.T) {
		test(t, reader{process: startFunction(t, nil, "python3", inRepository("functions/examples/python/function.py"))})
	})
	t.Run("sdk", func(t *testing.T) { test(t, reader{startSDKReader(t), true, true}) })
	eachHelper(t, func(t *testing.T, probe *process) { test(t, reader{probe, true, true}) })
}

func javaScriptExample(t *testing.T) (command []string) {
	if _, err := os.Stat(inRepository("node_modules/cloudevents")); err != nil {
		testenv.Missing(t, "run npm ci --ignore-scripts first: %v", err)
	}
	return []string{"node", inRepository("functions/examples/javascript/function.mjs")}
}

func startSDKReader(t *testing.T) *process {
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewServer(sdk.Handler(func(_ context.Context, in *sdk.Input, _ *sdk.Output) (err error) {
		data := io.Reader(in)
		if in.Attribute("action") == "gather" {
			if data, err = in.Named(in.Attribute("names")); errors.Is(err, sdk.ErrAbsent) {
				data = strings.NewReader("")
			} else if err != nil {
				return err
			}
		}
		size, err := io.Copy(io.Discard, data)
		if err == nil {
			fmt.Fprintf(log, "got %s: %d bytes\n", in.Attribute("type"), size)
		}
		return err
	}))
	t.Cleanup(func() {
		server.Close()
		_ = log.Close()
	})
	return &process{url: server.URL, log: log.Name()}
}

var gotLine = regexp.MustCompile(`got \S*: (\d+) bytes`)

// wantSizes checks the sizes of all the inputs that the function has taken for whole.
func (r reader) wantSizes(t *testing.T, want ...int) {
	t.Helper()
	var got []int
	for _, match := range gotLine.FindAllStringSubmatch(r.output(), -1) {
		size, _ := strconv.Atoi(match[1])
		got = append(got, size)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the function took inputs of %v bytes for whole, want %v", got, want)
	}
}

func (r reader) awaitSize(t *testing.T, size int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if !strings.Contains(r.output(), fmt.Sprintf(": %d bytes", size)) {
			return fmt.Errorf("the function has had no input of %d bytes", size)
		}
		return nil
	})
}
