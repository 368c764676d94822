package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
)

func TestAnUnusableOutFolderIsRefusedAtTheStart(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	command := serveCommand()
	command.SetOut(io.Discard)
	command.SetErr(io.Discard)
	command.SetArgs([]string{"--listen", "127.0.0.1:0", "--out", "serve.go"})
	if err := command.ExecuteContext(ctx); !strings.HasPrefix(fmt.Sprint(err), "--out: ") {
		t.Errorf("got %v", err)
	}
}
