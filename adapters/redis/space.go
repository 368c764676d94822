package redis

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"slices"
	"sync/atomic"

	"databelt.dev/databelt/internal/queue"
)

// sharedSpaces spreads the global store over the masters of a cluster.
const sharedSpaces = 16

// space is a set of keys with one prefix. The prefix has a hash tag, so a
// cluster keeps them together and one script can change any of them.
type space struct {
	prefix string
	// formats are those that this release reads. A new space gets the first.
	formats  []queue.Format
	verified atomic.Bool
}

const nodePrefix = "databelt:{node:"

func nodeSpace(node string) *space {
	return &space{
		prefix:  nodePrefix + url.QueryEscape(node) + "}:",
		formats: []queue.Format{queue.Format2, queue.FormatMigrating, queue.Format1},
	}
}

// sharedSpace stays at format 1, as nodes of the first release use it too.
func sharedSpace(index int) *space {
	return &space{prefix: fmt.Sprintf("databelt:{global:%x}:", index), formats: []queue.Format{queue.Format1}}
}

// meta is a hash: format, identity, the last seq given out, and the writer and
// turn of the last commit.
func (s *space) meta() string { return s.prefix + "meta" }

// lanes is the set of the keys of all lanes.
func (s *space) lanes() string { return s.prefix + "lanes" }

// lane is a stream. An entry's id is its Seq.
func (s *space) lane(name string) string { return s.prefix + "lane:" + name }

// rewrites is a hash from Seq to a newer value, as a stream's entries cannot change.
func (s *space) rewrites(lane string) string { return s.prefix + "rewrites:" + lane }

// table is a hash of rows.
func (s *space) table(name string) string { return s.prefix + "table:" + name }

// order is a sorted set of a table's keys.
func (s *space) order(table string) string { return s.prefix + "order:" + table }

// states is the set of the ids of all states.
func (s *space) states() string { return s.prefix + "states" }

// state is a hash. Each chunk is under its index, followed by its CRC32C in four
// big-endian bytes. Sealing adds size and digest.
func (s *space) state(id string) string { return s.prefix + "state:" + id }

// aside is a state that was set aside. The same id may be set aside more than once.
func (s *space) aside(id string, number int) string {
	return fmt.Sprintf("%saside:%s:%d", s.prefix, id, number)
}

// setUpScript takes a new identity, and the formats that this release reads.
var setUpScript = newScript(`
local format, identity = unpack(call('HMGET', KEYS[1], 'format', 'identity'))
format = format or ARGV[2]
for i = 2, #ARGV do
	if not identity and format == ARGV[i] then
		identity = ARGV[1]
		allowWhenFull(KEYS[1])
		call('HSET', KEYS[1], 'format', format, 'identity', identity)
	end
end
return {format, identity or ''}
`)

// setUp marks a space that is new, and refuses one in an unknown format.
func (s *space) setUp(ctx context.Context, c *client) (format queue.Format, identity string, _ error) {
	arguments := []any{s.meta(), rand.Text()}
	for _, known := range s.formats {
		arguments = append(arguments, string(known))
	}
	meta, err := c.run(ctx, setUpScript, 1, arguments...).StringSlice()
	if err != nil {
		return "", "", c.failure(err)
	}
	format = queue.Format(meta[0])
	known := slices.Contains(s.formats, format)
	if s.verified.Store(known); !known {
		return "", "", c.failure(fmt.Errorf("the keys %s* have format version %q, and this release reads up to version %s; use a newer release", s.prefix, format, slices.Max(s.formats)))
	}
	return format, meta[1], nil
}

// newFormat is also what a write marks a space with if the server has lost it since setUp.
func (s *space) newFormat() string { return string(s.formats[0]) }

// verify comes before every use, and costs a round trip only the first time.
func (s *space) verify(ctx context.Context, c *client) error {
	if s.verified.Load() {
		return ctx.Err()
	}
	_, _, err := s.setUp(ctx, c)
	return err
}
