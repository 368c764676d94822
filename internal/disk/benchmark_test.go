package disk

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/state"
)

func BenchmarkCommit(b *testing.B) {
	b.Run("baseline of one synced write", func(b *testing.B) {
		file, err := os.Create(filepath.Join(b.TempDir(), "plain"))
		must(b, err)
		for entry := storetest.Payload(storetest.EntrySize); b.Loop(); {
			_, err := file.WriteAt(entry, 0)
			must(b, errors.Join(err, system.SyncData(file)))
		}
		must(b, file.Close())
	})
	storetest.BenchmarkCommit(b, openIn(b, b.TempDir()).Queue())
}

func BenchmarkState(b *testing.B) {
	b.Run("baseline of a synced 50MiB file", func(b *testing.B) {
		for data := storetest.Payload(50 << 20); b.Loop(); {
			file, err := os.CreateTemp(b.TempDir(), "")
			must(b, err)
			_, err = file.Write(data)
			must(b, errors.Join(err, file.Sync(), file.Close()))
			b.StopTimer()
			must(b, os.Remove(file.Name()))
			b.StartTimer()
		}
	})
	storetest.BenchmarkState(b, openIn(b, b.TempDir()).States())
}

// Run it alone: the peak is that of the whole process.
func BenchmarkGibibyteResident(b *testing.B) {
	states, chunk := openIn(b, b.TempDir()).States(), storetest.Payload(state.ChunkSize)
	info := state.Info{ID: "large", Size: 1 << 30, Digest: "unchecked"}
	for b.Loop() {
		for offset := int64(0); offset < info.Size; offset += state.ChunkSize {
			must(b, states.Put(b.Context(), info.ID, offset, chunk))
		}
		must(b, states.Seal(b.Context(), info))
		must(b, states.Read(b.Context(), info.ID, 0, info.Size, io.Discard))
		must(b, states.Delete(b.Context(), info.ID))
	}
	status, _ := os.ReadFile("/proc/self/status") // Only Linux has it.
	if peak := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status); peak != nil {
		kibibytes, err := strconv.ParseFloat(string(peak[1]), 64)
		must(b, err)
		b.ReportMetric(kibibytes/1024, "peak-MiB")
	}
}
