package queuefile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
)

// The root has three buckets. Each lane and table is a bucket under lanesBucket or tablesBucket,
// and exists only while it has something in it. The sequence of lanesBucket is the last Seq given
// out. That of a lane, and since format 1 that of a table, is the number of its records.
var (
	metaBucket   = []byte("meta")
	lanesBucket  = []byte("lanes")
	tablesBucket = []byte("tables")
	formatKey    = []byte("format")
	identityKey  = []byte("identity")
	tallyKey     = []byte("tally")
)

var knownFormats = []queue.Format{queue.Format1, queue.FormatMigrating, queue.Format2}

// bucketName has a prefix because bbolt refuses an empty name.
func bucketName(name string) []byte { return []byte("/" + name) }

func seqKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

// place is a lane or a table.
type place struct {
	lane bool
	name string
}

func placeOf(r queue.Record) place { return place{r.IsEntry(), r.In} }

func (p place) String() string {
	if p.lane {
		return fmt.Sprintf("lane %q", p.name)
	}
	return fmt.Sprintf("table %q", p.name)
}

// record returns what a leaf's element stands for in this place, if it can stand for anything.
func (p place) record(e element) (_ queue.Record, ok bool) {
	if e.isBucket || len(e.key) == 0 || p.lane && len(e.key) != 8 {
		return queue.Record{}, false
	}
	if p.lane {
		return queue.Record{In: p.name, Seq: binary.BigEndian.Uint64(e.key), Value: e.value}, true
	}
	return queue.Record{In: p.name, Key: string(e.key), Value: e.value}, true
}

// tally sums up all records. A record's own checksum cannot show that the record is
// missing, or that it has moved to a key under which nobody looks for it. This does.
type tally struct {
	records, keys uint64
	// values tells one version of the records from another. It alone proves no damage,
	// since it stays wrong after a damaged value has been replaced.
	values uint64
}

const minusOne = ^uint64(0)

// add counts a record once, or minusOne times.
func (t *tally) add(r queue.Record, times uint64) {
	t.records += times
	t.keys += times * mixText(mixText(r.Seq, r.In), r.Key)
	t.values += times * mixText(0, r.Value[:min(len(r.Value), checksum.Overhead)])
}

// mix is the last step of SplitMix64. The hashes of the standard library would allocate for each record.
func mix(h uint64) uint64 {
	h = (h ^ h>>30) * 0xBF58476D1CE4E5B9
	h = (h ^ h>>27) * 0x94D049BB133111EB
	return h ^ h>>31
}

// mixText goes on from h with FNV-1a.
func mixText[T string | []byte](h uint64, text T) uint64 {
	h = mix(mix(h) + uint64(len(text)))
	for i := range len(text) {
		h = (h ^ uint64(text[i])) * 0x100000001B3
	}
	return mix(h)
}

// header is what the root page says of the whole file. Format 1 has no commit and no tally.
type header struct {
	format   queue.Format
	identity string
	lastSeq  uint64
	// commit lets the newest root page be found when the meta page that points to it is damaged.
	commit uint64
	tally
}

func (h header) tallied() bool { return h.format != queue.Format1 }

// encodeTally returns the value under tallyKey, which ends in a checksum of the whole header.
func (h header) encodeTally() []byte {
	var value []byte
	for _, field := range []uint64{h.commit, h.records, h.keys, h.values} {
		value = binary.BigEndian.AppendUint64(value, field)
	}
	all := fmt.Appendf(slices.Clone(value), "%s %s %d", h.format, h.identity, h.lastSeq)
	return binary.BigEndian.AppendUint32(value, storerules.Checksum(all))
}

// root is the root page, decoded.
type root struct {
	header
	lanes, tables bucket
}

func (r *root) family(lanes bool) bucket {
	if lanes {
		return r.lanes
	}
	return r.tables
}

// newerFormat is no damage, and nothing may try to repair it.
type newerFormat queue.Format

func (f newerFormat) Error() string {
	return fmt.Sprintf("it has format version %q, and this release reads versions up to %s; use a newer release", string(f), queue.Format2)
}

var errHeader = errors.New("has a broken header")

// decodeRoot returns as much as it could read, also with an error.
func decodeRoot(p page) (r root, err error) {
	buckets, fields := map[string]bucket{}, map[string]string{}
	for i := 0; p.leaf && i < p.count; i++ {
		if b, err := p.element(i).bucket(); err == nil {
			buckets[string(p.key(i))] = b
		}
	}
	for inline, i := buckets[string(metaBucket)].inline, 0; i < inline.count; i++ {
		if e := inline.element(i); !e.isBucket {
			fields[string(e.key)] = string(e.value)
		}
	}
	lanes, hasLanes := buckets[string(lanesBucket)]
	tables, hasTables := buckets[string(tablesBucket)]
	r = root{lanes: lanes, tables: tables}
	r.format, r.identity, r.lastSeq = queue.Format(fields[string(formatKey)]), fields[string(identityKey)], lanes.sequence
	stored, hasTally := fields[string(tallyKey)]
	if len(stored) >= 32 {
		field := func(n int) uint64 { return binary.BigEndian.Uint64([]byte(stored[8*n : 8*n+8])) }
		r.commit, r.tally = field(0), tally{records: field(1), keys: field(2), values: field(3)}
	}
	matches := func(format queue.Format) bool {
		h := r.header
		h.format = format
		return string(h.encodeTally()) == stored
	}
	switch {
	case r.format != "" && !slices.Contains(knownFormats, r.format) && !slices.ContainsFunc(knownFormats, matches):
		return r, newerFormat(r.format)
	case !hasLanes || !hasTables || r.identity == "" || r.format == "" || (r.tallied() || hasTally) && !matches(r.format):
		return r, errHeader
	}
	return r, nil
}

func (f pages) loadRoot(id uint64) (root, error) {
	p, err := f.load(id)
	defer p.release()
	var r root
	if err == nil {
		r, err = decodeRoot(p)
	}
	if _, newer := errors.AsType[newerFormat](err); err != nil && !newer {
		err = fmt.Errorf("%w, and it is the root", pageProblem(id, err))
	}
	return r, err
}
