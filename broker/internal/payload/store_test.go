package payload

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"
	"testing/iotest"

	"databelt.dev/databelt/internal/testkit/memstore"
	"databelt.dev/databelt/state"
)

const id = "a1"

// newStore also returns a channel that is told of each candidate to free.
func newStore() (*Store, <-chan string) {
	candidates := make(chan string, 10)
	return &Store{States: memstore.New().Open().States(), FreeSoon: func() { candidates <- id }}, candidates
}

func payload(size int) (data []byte, digest func() string) {
	data = make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data, func() string { return fmt.Sprintf("sha256:%x", sha256.Sum256(data)) }
}

func anyRoom(context.Context, int64, int64) error { return nil }

func TestABrokenWriteResumesAtItsLastWholeChunk(t *testing.T) {
	v, _ := newStore()
	data, digest := payload(3*state.ChunkSize + 5)
	first := v.Create(id, anyRoom)
	// A body that ends early fails with this, which must not pass for its end.
	broken := io.MultiReader(bytes.NewReader(data[:2*state.ChunkSize+9]), iotest.ErrReader(io.ErrUnexpectedEOF))
	if _, err := first.Fill(t.Context(), broken, nil); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatalf("a broken source gave %v", err)
	}
	first.Close()

	second, err := v.Resume(t.Context(), id, anyRoom)
	if err != nil || second.Info().Size != 2*state.ChunkSize || v.Used() != 2*state.ChunkSize {
		t.Fatalf("resuming at %+v with %d used: %v", second.Info(), v.Used(), err)
	}
	info, err := second.Fill(t.Context(), bytes.NewReader(data[2*state.ChunkSize:]), digest)
	second.Close()
	if err != nil || info.Size != int64(len(data)) || v.Used() != info.Size {
		t.Fatalf("sealed %+v with %d used: %v", info, v.Used(), err)
	}
}

func TestAFollowerGetsTheLastByteOnlyFromAStateThatMatchesItsDigest(t *testing.T) {
	data, digest := payload(2 * state.ChunkSize)
	for name, want := range map[string]func() string{"matches": digest, "differs": func() string { return "sha256:00" }} {
		v, _ := newStore()
		writer := v.Create(id, anyRoom)
		source, feed := io.Pipe()
		filled := make(chan error)
		go func() {
			_, err := writer.Fill(t.Context(), source, want)
			writer.Close()
			filled <- err
		}()
		followed, sink := io.Pipe()
		go func() {
			_, err := v.Read(t.Context(), id, 0, int64(len(data)), sink)
			sink.CloseWithError(err)
		}()

		_, _ = feed.Write(data)
		if _, err := io.ReadFull(followed, make([]byte, len(data)-1)); err != nil {
			t.Fatalf("%s: following an unfinished state: %v", name, err)
		}
		_ = feed.Close()
		rest, readErr := io.ReadAll(followed)
		fillErr := <-filled
		if name == "matches" && (len(rest) != 1 || readErr != nil || fillErr != nil) ||
			name == "differs" && (len(rest) != 0 || !errors.Is(readErr, ErrMismatch) || !errors.Is(fillErr, ErrMismatch) || v.Used() != 0) {
			t.Errorf("%s: %d more bytes, read %v, fill %v, %d used", name, len(rest), readErr, fillErr, v.Used())
		}
	}
}

func TestAPinnedStateIsFreedOnlyAfterItsLastPin(t *testing.T) {
	v, maybeUnheld := newStore()
	unheld := func() (bool, error) { return false, nil }
	unpin := v.Pin(id)
	writer := v.Create(id, anyRoom)
	if _, err := writer.Fill(t.Context(), bytes.NewReader([]byte("data")), nil); err != nil {
		t.Fatal(err)
	}
	writer.Close()
	if freed, err := v.free(t.Context(), id, unheld); freed || err != nil || len(maybeUnheld) > 0 {
		t.Fatalf("while pinned: freed %t, %v, %d candidates", freed, err, len(maybeUnheld))
	}
	if unpin(); len(maybeUnheld) != 1 {
		t.Fatal("the last unpin made it no candidate")
	}
	if freed, _ := v.free(t.Context(), id, func() (bool, error) { return true, nil }); freed {
		t.Fatal("a held state was freed")
	}
	freed, err := v.free(t.Context(), id, unheld)
	if _, readErr := v.Read(t.Context(), id, 0, ToEnd, io.Discard); !freed || err != nil || v.Used() != 0 || !errors.Is(readErr, state.ErrNotFound) {
		t.Errorf("freed %t, %v, %d used, read %v", freed, err, v.Used(), readErr)
	}
}

func TestAWriteStopsWhereRoomEnds(t *testing.T) {
	v, _ := newStore()
	data, _ := payload(8 * state.ChunkSize)
	writer := v.Create(id, func(context.Context, int64, int64) error {
		if v.Used() > 2*state.ChunkSize {
			return state.ErrFull
		}
		return nil
	})
	reserveErr := writer.Reserve(t.Context(), int64(len(data)))
	_, fillErr := writer.Fill(t.Context(), bytes.NewReader(data), nil)
	writer.Close()
	if !errors.Is(reserveErr, state.ErrFull) || !errors.Is(fillErr, state.ErrFull) || v.Used() != 2*state.ChunkSize {
		t.Errorf("reserve %v, fill %v, %d used", reserveErr, fillErr, v.Used())
	}
}
