package speed

import (
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/state"
)

// timed returns the measurement of work, in milliseconds. What follows it is not counted.
func timed(b *testing.B, work, cleanUp func() error) func() float64 {
	return func() float64 {
		defer settle()
		started := time.Now()
		err := work()
		took := time.Since(started)
		if err := errors.Join(err, cleanUp()); err != nil {
			b.Fatal(err)
		}
		return took.Seconds() * 1000
	}
}

// thenQuiet keeps the rewrite that a measurement sets off, which takes a core, out of the next.
func thenQuiet(server *redistest.Server, measure func() float64) func() float64 {
	return func() float64 {
		defer server.AwaitRewrite()
		return measure()
	}
}

// claimCheck is the usual way: one SET, one GET, and the receiver's hash.
func claimCheck(b *testing.B, server *redistest.Server, payload []byte) func() float64 {
	client, ctx, digest := server.Client(), b.Context(), sha256.Sum256(payload)
	return timed(b, func() error {
		setErr := client.Set(ctx, "claim", payload, 0).Err()
		got, err := client.Get(ctx, "claim").Bytes()
		if err == nil && sha256.Sum256(got) != digest {
			err = errors.New("the claim check returned other bytes")
		}
		return errors.Join(setErr, err)
	}, func() error { return client.Del(ctx, "claim").Err() })
}

// chunkWrite is what Redis alone takes to store a payload, with no node and no hash.
func chunkWrite(b *testing.B, server *redistest.Server, payload []byte) func() float64 {
	client, ctx := server.Client(), b.Context()
	return timed(b, func() error {
		for index, chunk := range slices.Collect(slices.Chunk(payload, state.ChunkSize)) {
			if err := client.HSet(ctx, "bare", index, chunk).Err(); err != nil {
				return err
			}
		}
		return nil
	}, func() error { return client.Unlink(ctx, "bare").Err() })
}

// fileWrite is the same for the disk: one write and one sync.
func fileWrite(b *testing.B, payload []byte) func() float64 {
	path := filepath.Join(b.TempDir(), "bare")
	return timed(b, func() error {
		file, err := os.Create(path)
		if err != nil {
			return err
		}
		_, err = file.Write(payload)
		return errors.Join(err, file.Sync(), file.Close())
	}, func() error { return os.Remove(path) })
}
