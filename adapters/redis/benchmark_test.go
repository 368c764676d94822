package redis

import (
	"testing"

	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
)

func BenchmarkCommit(b *testing.B) {
	server := redistest.Start(b)
	b.Run("baseline of one SET", func(b *testing.B) {
		for client, entry := server.Client(), storetest.Payload(storetest.EntrySize); b.Loop(); {
			must(b, client.Set(b.Context(), "plain", entry, 0).Err())
		}
	})
	storetest.BenchmarkCommit(b, openNode(b, server.URL()+patient, "a").Queue())
}

func BenchmarkState(b *testing.B) {
	for _, appendOnly := range []string{"yes", "no"} {
		b.Run("appendonly "+appendOnly, func(b *testing.B) {
			server := redistest.Start(b, "--appendonly", appendOnly)
			b.Run("baseline of SET and GET of 50MiB", func(b *testing.B) {
				for client, data := server.Client(), storetest.Payload(50<<20); b.Loop(); {
					must(b, client.Set(b.Context(), "plain", data, 0).Err())
					must(b, client.Get(b.Context(), "plain").Err())
				}
			})
			server.Do("del", "plain")
			storetest.BenchmarkState(b, openNode(b, server.URL()+patient, "a").States())
		})
	}
}
