package space

import "testing"

func TestDecide(t *testing.T) {
	limited := func(used int64) Usage { return Usage{Used: used, States: used, Limit: 100} }
	with := func(u Usage, calls, sends bool) Usage {
		u.Calls, u.Sends = calls, sends
		return u
	}
	const gib = 1 << 30
	for name, c := range map[string]struct {
		work  Work
		usage Usage
		want  Verdict
	}{
		"no bound at all":                   {Work{Class: Sender, Size: gib, Extra: gib}, Usage{Used: gib}, Admit},
		"up to the limit":                   {Work{Class: Sender, Extra: 40}, limited(60), Admit},
		"one byte past it":                  {Work{Class: Sender, Extra: 41}, limited(60), Full},
		"a reservation counts once":         {Work{Class: Sender, Reserved: 40}, limited(100), Admit},
		"as large as the limit":             {Work{Class: Sender, Size: 100}, limited(0), Admit},
		"larger than the limit":             {Work{Class: Sender, Size: 101}, limited(0), TooLarge},
		"a sender gets no exception":        {Work{Class: Sender, Ahead: 150}, with(limited(150), false, true), Full},
		"a reply past the limit":            {Work{Class: Accepted, Size: 500, Reserved: 500}, with(limited(600), true, false), Admit},
		"a peer, with room":                 {Work{Class: Peer}, with(limited(100), true, false), Admit},
		"a peer, while calls will free":     {Work{Class: Peer, Ahead: 150}, with(limited(150), true, true), Full},
		"a peer that this node waits for":   {Work{Class: Peer}, with(limited(150), false, true), Admit},
		"a peer, when dead letters fill it": {Work{Class: Peer, Ahead: 10}, limited(150), Full},
		"a peer's payload above the limit":  {Work{Class: Peer, Size: 300, Reserved: 300, Ahead: 300}, limited(400), Admit},
		"the delivery that all wait behind": {Work{Class: Peer, Ahead: 50}, limited(150), Admit},

		"a tenth of the disk stays free":     {Work{Class: Sender}, Usage{Used: 500, Total: 1000, Free: 100}, Admit},
		"less than a tenth":                  {Work{Class: Sender}, Usage{Used: 500, Total: 1000, Free: 99}, Full},
		"growth costs a quarter more":        {Work{Class: Sender, Extra: 81}, Usage{Used: 500, Total: 1000, Free: 200}, Full},
		"a short backlog needs less":         {Work{Class: Sender}, Usage{Used: 10, Total: 1000, Free: 40}, Admit},
		"a large disk needs no tenth":        {Work{Class: Sender}, Usage{Used: gib, Total: 100 * gib, Free: maxHeadroom}, Admit},
		"room for the largest state's reply": {Work{Class: Sender}, Usage{Used: 300, States: 300, Largest: 300, Total: 1000, Free: 299}, Full},
		"an empty node on a full disk":       {Work{Class: Sender, Reserved: 50}, Usage{Used: 50, States: 50, Total: 1000}, Admit},
		"a reply may use the headroom":       {Work{Class: Accepted, Reserved: 10}, Usage{Used: 900, Unwritten: 90, Total: 1000}, Admit},
		"replies that do not all fit":        {Work{Class: Accepted, Reserved: 10}, Usage{Used: 900, Unwritten: 90, Total: 1000, Free: -1}, Full},
		"a reply that is alone may try":      {Work{Class: Accepted, Reserved: 90}, Usage{Used: 900, Unwritten: 90, Total: 1000, Free: -1}, Admit},
	} {
		if got := Decide(c.work, c.usage); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
