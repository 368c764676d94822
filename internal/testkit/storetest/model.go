package storetest

import (
	"bytes"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"databelt.dev/databelt/internal/queue"
)

// model is the contract of a queue, in maps.
type model struct {
	store   queue.Store
	lanes   map[string]map[uint64][]byte
	tables  map[string]map[string][]byte
	lastSeq map[string]uint64
}

// Lanes and tables share names, some of which look like a store's own syntax.
var (
	modelNames = []string{"a", "", "{x}:lanes *\r\n\xff", strings.Repeat("n", 1024)}
	anyName    = rapid.SampledFrom(modelNames)
	anyValue   = rapid.OneOf(rapid.SliceOfN(rapid.Byte(), 0, 4), rapid.Just(Payload(6000)))
	anyLimit   = rapid.SampledFrom([]int{1000, 1, 2, 3, 0})
	keyPart    = rapid.SampledFrom([]string{"a", "b", "\x00", "\xff", "[", strings.Repeat("k", 2048)})
)

func drawKey(t *rapid.T, least int) string {
	return strings.Join(rapid.SliceOfN(keyPart, least, 2).Draw(t, "key"), "")
}

func testAgainstModel(t *testing.T, store queue.Store) {
	lastSeq := map[string]uint64{}
	rapid.Check(t, func(t *rapid.T) {
		m := &model{store: store, lanes: map[string]map[uint64][]byte{}, tables: map[string]map[string][]byte{}, lastSeq: lastSeq}
		for _, name := range modelNames {
			m.lanes[name], m.tables[name] = map[uint64][]byte{}, map[string][]byte{}
		}
		defer m.empty(t)
		t.Repeat(map[string]func(*rapid.T){"commit": m.commit, "read": m.read, "get": m.get, "scan": m.scan, "lanes": m.count})
	})
}

// drawSeq mostly gives an entry of the lane, and otherwise one that is absent.
func (m *model) drawSeq(t *rapid.T, lane string) uint64 {
	seqs := append(slices.Sorted(maps.Keys(m.lanes[lane])), m.lastSeq[lane], 0, math.MaxUint64)
	return seqs[rapid.IntRange(0, len(seqs)-1).Draw(t, "seq")]
}

func (m *model) commit(t *rapid.T) {
	ops := make([]queue.Op, rapid.IntRange(0, 12).Draw(t, "ops"))
	for i := range ops {
		name := anyName.Draw(t, "name")
		ops[i] = queue.Op{
			Verb: queue.Verb(rapid.IntRange(int(queue.Append), int(queue.Delete)).Draw(t, "verb")),
			In:   name, Seq: m.drawSeq(t, name), Key: drawKey(t, 1), Value: anyValue.Draw(t, "value"),
		}
	}
	Must(t, m.store.Commit(t.Context(), ops, rapid.Bool().Draw(t, "freeing")))
	for _, op := range ops {
		switch lane := m.lanes[op.In]; op.Verb {
		case queue.Append:
			if op.Seq <= m.lastSeq[op.In] {
				t.Fatalf("Seq %d follows %d", op.Seq, m.lastSeq[op.In])
			}
			lane[op.Seq], m.lastSeq[op.In] = op.Value, op.Seq
		case queue.Rewrite:
			if _, present := lane[op.Seq]; present {
				lane[op.Seq] = op.Value
			}
		case queue.Remove:
			delete(lane, op.Seq)
		case queue.Put:
			m.tables[op.In][op.Key] = op.Value
		case queue.Delete:
			delete(m.tables[op.In], op.Key)
		}
	}
}

func (m *model) read(t *rapid.T) {
	lane := anyName.Draw(t, "lane")
	m.wantEntries(t, lane, m.drawSeq(t, lane), anyLimit.Draw(t, "limit"))
}

func (m *model) wantEntries(t *rapid.T, lane string, after uint64, limit int) {
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(m.lanes[lane])), func(seq uint64) bool { return seq <= after })
	got, err := m.store.Read(t.Context(), lane, after, limit)
	Must(t, err)
	if !slices.EqualFunc(got, want[:min(limit, len(want))], func(entry queue.Entry, seq uint64) bool {
		return entry.Seq == seq && bytes.Equal(entry.Value, m.lanes[lane][seq])
	}) {
		t.Fatalf("Read gave %.20v, want the entries %v", got, want)
	}
}

func (m *model) get(t *rapid.T) {
	table, key := anyName.Draw(t, "table"), drawKey(t, 0)
	want, present := m.tables[table][key]
	got, found, err := m.store.Get(t.Context(), table, key)
	if err != nil || found != present || !bytes.Equal(got, want) {
		t.Fatalf("Get gave %.20q, %t, %v; want %.20q, %t", got, found, err, want, present)
	}
}

func (m *model) scan(t *rapid.T) {
	m.wantRows(t, anyName.Draw(t, "table"), drawKey(t, 0), drawKey(t, 0), anyLimit.Draw(t, "limit"))
}

func (m *model) wantRows(t *rapid.T, table, prefix, after string, limit int) {
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(m.tables[table])), func(key string) bool {
		return key <= after || !strings.HasPrefix(key, prefix)
	})
	got, err := m.store.Scan(t.Context(), table, prefix, after, limit)
	Must(t, err)
	if !slices.EqualFunc(got, want[:min(limit, len(want))], func(row queue.Row, key string) bool {
		return row.Key == key && bytes.Equal(row.Value, m.tables[table][key])
	}) {
		t.Fatalf("Scan gave %.20q, want the rows %.20q", got, want)
	}
}

func (m *model) count(t *rapid.T) {
	want := map[string]int{}
	for name, lane := range m.lanes {
		if len(lane) > 0 {
			want[name] = len(lane)
		}
	}
	if got, err := m.store.Lanes(t.Context()); err != nil || !maps.Equal(got, want) {
		t.Fatalf("Lanes gave %v, %v; want %v", got, err, want)
	}
}

// empty compares everything once more, and leaves the store empty for the next run.
func (m *model) empty(t *rapid.T) {
	var ops []queue.Op
	for _, name := range modelNames {
		for seq := range m.lanes[name] {
			ops = append(ops, queue.Op{Verb: queue.Remove, In: name, Seq: seq})
		}
		for key := range m.tables[name] {
			ops = append(ops, queue.Op{Verb: queue.Delete, In: name, Key: key})
		}
	}
	defer func() { Must(t, m.store.Commit(t.Context(), ops, true)) }()
	for _, name := range modelNames {
		m.wantEntries(t, name, 0, math.MaxInt)
		m.wantRows(t, name, "", "", math.MaxInt)
	}
}
