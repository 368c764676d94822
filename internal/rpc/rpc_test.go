package rpc

import (
	"context"
	"errors"
	"strings"
	"testing"
)

func TestAnOperationIsServedOnlyInItsOwnWay(t *testing.T) {
	const double Op[int, int] = "double"
	var (
		mux     Mux
		refusal error
	)
	mux.Check = func() error { return refusal }
	double.Serve(&mux, func(_ context.Context, _ string, n int) (int, error) { return 2 * n, nil })
	call := func(message []byte) ([]byte, error) { return mux.Answer(t.Context(), "a", "double", message) }
	if got, err := double.Via(21, call); got != 42 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}

	_, unreadable := call([]byte(`"text"`))
	_, pushed := mux.Receive(t.Context(), "a", "double", []byte("1"), nil)
	refusal = errors.New("not now")
	_, refused := double.Via(1, call)
	for want, err := range map[string]error{"unreadable double message": unreadable, `does not know the request "double"`: pushed, "not now": refused} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
