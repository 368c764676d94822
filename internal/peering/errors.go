package peering

import (
	"errors"
	"fmt"
	"strings"

	"databelt.dev/databelt/state"
)

var (
	// ErrUnreachable matches every error that says that the peer, or the way to
	// it, failed. The peer may or may not have acted.
	ErrUnreachable = errors.New("node is out of reach")
	// ErrTooLarge is wrapped by the error for a message past MaxMessage, which was not sent.
	ErrTooLarge = errors.New("too large to send to another node")
	// ErrNoCopy answers the request for a state that a node does not have.
	ErrNoCopy = errors.New("no copy here")
)

// UnreachableError is ErrUnreachable for one node. The cause is only text, so that
// a time-out or an end of file on the way cannot pass for the caller's own.
type UnreachableError struct{ Node, Cause string }

func (e *UnreachableError) Unwrap() error { return ErrUnreachable }

func (e *UnreachableError) Error() string {
	return strings.TrimSuffix(fmt.Sprintf("%s: %s: %s", ErrUnreachable, e.Node, e.Cause), ": ")
}

// Code names an error on which the calling node acts. Other errors have none.
type Code string

// The codes.
const (
	CodeFull   Code = "full"
	CodeNoCopy Code = "no-copy"
)

// Nodes of the first release match the texts of these errors, so the texts must stay.
var coded = []struct {
	code Code
	err  error
}{{CodeFull, state.ErrFull}, {CodeNoCopy, ErrNoCopy}}

// CodeOf returns the code with which to send one of this node's own errors.
func CodeOf(err error) Code {
	for _, c := range coded {
		if errors.Is(err, c.err) {
			return c.code
		}
	}
	return ""
}

// CodeOfText returns the code of an error from the first release, which sends only text.
func CodeOfText(message string) Code {
	for _, c := range coded {
		if strings.Contains(message, c.err.Error()) {
			return c.code
		}
	}
	return ""
}

// RemoteError is an error that the peer's Server returned. It wraps nothing,
// because a peer that is full must not look like a full store on this node.
type RemoteError struct {
	Node, Message string
	Code          Code
}

func (e *RemoteError) Error() string { return "node " + e.Node + ": " + e.Message }

// HasCode reports whether err is a peer's error with that code.
func HasCode(err error, code Code) bool {
	remote, ok := errors.AsType[*RemoteError](err)
	return ok && remote.Code == code
}
