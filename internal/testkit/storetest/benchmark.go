package storetest

import (
	"fmt"
	"io"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// EntrySize is that of a queued event with 1 KiB of data.
const EntrySize = 1331

// BenchmarkCommit measures a lane in its steady state: each commit appends
// entries, and removes those of the commit before.
func BenchmarkCommit(b *testing.B, store queue.Store) {
	for _, width := range []int{1, 64} {
		b.Run(fmt.Sprintf("%d appends and removes", width), func(b *testing.B) {
			appends := Appends("default/trigger", width, Payload(EntrySize))
			ops := append(Removes(appends), appends...)
			b.ReportAllocs()
			for b.Loop() {
				Must(b, store.Commit(b.Context(), ops, false))
				for i := range width {
					ops[i].Seq = ops[width+i].Seq
				}
			}
			b.ReportMetric(float64(len(ops)*b.N)/b.Elapsed().Seconds(), "ops/s")
		})
	}
}

// BenchmarkState measures writing and sealing a state, and reading it.
func BenchmarkState(b *testing.B, store state.Store) {
	for name, size := range map[string]int{"100KiB": 100 << 10, "50MiB": 50 << 20} {
		data := Payload(size)
		info := Describe("measured", data)
		b.Run("write "+name, func(b *testing.B) {
			b.SetBytes(info.Size)
			b.ReportAllocs()
			for b.Loop() {
				b.StopTimer()
				Must(b, store.Delete(b.Context(), info.ID))
				b.StartTimer()
				Must(b, Put(b, store, info.ID, data))
				Must(b, store.Seal(b.Context(), info))
			}
		})
		b.Run("read "+name, func(b *testing.B) {
			Write(b, store, info.ID, data)
			b.SetBytes(info.Size)
			b.ReportAllocs()
			for b.Loop() {
				Must(b, store.Read(b.Context(), info.ID, 0, info.Size, io.Discard))
			}
		})
	}
}
