package payload

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"time"

	"databelt.dev/databelt/state"
)

func write(t *testing.T, v *Store, id string, size int) *Writer {
	t.Helper()
	w := v.Create(id, anyRoom)
	if _, err := w.Fill(t.Context(), bytes.NewReader(make([]byte, size)), nil); err != nil {
		t.Fatal(err)
	}
	return w
}

func TestARecountIsRightWhileStatesComeAndGo(t *testing.T) {
	v, _ := newStore()
	write(t, v, "old", 1000).Close()
	err := v.Recount(t.Context(), func(info state.Info) {
		if info.ID != "old" {
			return
		}
		if freed, err := v.free(t.Context(), info.ID, func() (bool, error) { return false, nil }); !freed || err != nil {
			t.Errorf("freed %t, %v", freed, err)
		}
		write(t, v, "new", 70).Close()
	})
	if err != nil || v.Used() != 70 || v.Largest() != 70 {
		t.Errorf("%d used, %d the largest, %v", v.Used(), v.Largest(), err)
	}
}

func TestUnwrittenIsTheRoomThatWritersHaveYetToFill(t *testing.T) {
	v, _ := newStore()
	w := write(t, v, id, 300)
	if err := w.Reserve(t.Context(), 1000); err != nil || v.Unwritten() != 700 {
		t.Errorf("%d unwritten, %v", v.Unwritten(), err)
	}
	if w.Close(); v.Unwritten() != 0 || v.Used() != 300 {
		t.Errorf("%d unwritten and %d used after the writer", v.Unwritten(), v.Used())
	}
}

func TestStatAtRestWaitsForTheWriter(t *testing.T) {
	v, _ := newStore()
	w := write(t, v, id, 300)
	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if _, err := v.StatAtRest(brief, id); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with a writer: %v", err)
	}
	w.Close()
	if info, err := v.StatAtRest(t.Context(), id); info.Size != 300 || err != nil {
		t.Errorf("at rest: %+v, %v", info, err)
	}
}
