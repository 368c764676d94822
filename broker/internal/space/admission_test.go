package space

import "testing"

func TestDecide(t *testing.T) {
	limited := func(used int64) Usage { return Usage{Used: used, States: used, Limit: 100} }
	with := func(u Usage, calls, sends bool) Usage {
		u.Calls, u.Sends = calls, sends
		return u
	}
	// shared is a limit of 800, of which each of two Brokers has a share of 100.
	shared := func(own, other int64) Usage {
		return Usage{Used: own + other, Limit: 800, Own: Holding{Held: own}, Others: []Holding{{Held: other}}}
	}
	// onDisk is the same on a disk of 800, with the tenth that stays free.
	onDisk := func(own, other int64) Usage {
		u := shared(own, other)
		u.Limit, u.Total, u.Free = 0, 800, 800-u.Used
		return u
	}
	changed := func(u Usage, change func(*Usage)) Usage {
		change(&u)
		return u
	}
	quota := func(held int64) Usage { return Usage{Used: held, Own: Holding{held, 100}} }
	dead := func(u Usage, bytes int64) Usage { return changed(u, func(u *Usage) { u.Dead = bytes }) }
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

		"up to the quota":                  {Work{Class: Sender, Extra: 40}, quota(60), Admit},
		"past the quota":                   {Work{Class: Sender, Extra: 41}, quota(60), Full},
		"larger than the quota":            {Work{Class: Sender, Size: 101}, quota(0), TooLarge},
		"a reply here passes the quota":    {Work{Class: Accepted}, with(quota(150), true, false), Admit},
		"a peer's reply waits for calls":   {Work{Class: Passed}, with(quota(150), true, false), Full},
		"but not for open joins":           {Work{Class: Passed}, quota(150), Admit},
		"nor at a limit that none shares":  {Work{Class: Passed}, with(limited(150), true, false), Admit},
		"a peer's reply and dead letters":  {Work{Class: Passed}, dead(quota(150), 120), Full},
		"sends do not excuse dead letters": {Work{Class: Peer}, with(dead(quota(150), 120), false, true), Full},
		"unless those leave room":          {Work{Class: Peer}, with(dead(quota(150), 80), false, true), Admit},
		"a peer outwaits no old record":    {Work{Class: Peer}, changed(limited(150), func(u *Usage) { u.Remembered = 60 }), Admit},
		"a sender does":                    {Work{Class: Sender}, changed(limited(150), func(u *Usage) { u.Remembered = 60 }), Full},

		"all but the other's share":        {Work{Class: Sender, Extra: 100}, shared(600, 0), Admit},
		"into the other's share":           {Work{Class: Sender, Extra: 101}, shared(600, 0), Full},
		"a share in use is not kept twice": {Work{Class: Sender, Extra: 100}, shared(600, 100), Admit},
		"a low quota needs a lower share":  {Work{Class: Sender, Extra: 190}, changed(shared(600, 0), func(u *Usage) { u.Others[0].Quota = 10 }), Admit},
		"its share, past the limit":        {Work{Class: Sender, Extra: 100}, shared(0, 900), Admit},
		"more than its share":              {Work{Class: Sender, Extra: 101}, shared(0, 900), Full},
		"never the other's share":          {Work{Class: Sender, Size: 701}, shared(0, 0), TooLarge},
		"a disk keeps the share too":       {Work{Class: Sender}, onDisk(621, 0), Full},
		"and no more":                      {Work{Class: Sender}, onDisk(620, 0), Admit},
		"but room for entries to grow":     {Work{Class: Sender}, changed(onDisk(620, 0), func(u *Usage) { u.Growth = 1 }), Full},
		"a share may use the headroom":     {Work{Class: Sender, Extra: 40}, onDisk(0, 740), Admit},
		"but not what the disk lacks":      {Work{Class: Sender, Extra: 60}, onDisk(0, 740), Full},

		"larger than the disk":             {Work{Class: Sender, Size: 1001}, Usage{Total: 1000}, TooLarge},
		"larger than Redis, with its cost": {Work{Class: Sender, Size: 801}, Usage{Total: 1000, Markup: 25}, TooLarge},
		"a disk that others have filled":   {Work{Class: Sender, Size: 500, Reserved: 500}, Usage{Used: 500, States: 500, Unwritten: 500, Total: 1000, Free: -400}, Full},
		"an upload is not its own backlog": {Work{Class: Sender, Reserved: 1, Earlier: 479}, Usage{Used: 480, States: 480, Largest: 480, Unwritten: 1, Total: 1000, Free: 400}, Admit},
	} {
		if got := Decide(c.work, c.usage); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
