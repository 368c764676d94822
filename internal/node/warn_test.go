package node

import (
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"databelt.dev/databelt/adapters/disk"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

const goodSecret = "6c1f0e9a4b7d52e8a3f9c04d71b6e285"

// warningsOf starts a node, lets use work with it, closes it, and returns the warnings that it logged.
func warningsOf(t *testing.T, settings Settings, use func(*Node)) []string {
	t.Helper()
	var log strings.Builder
	settings.Log = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	n, err := Start(settings)
	if err != nil {
		t.Fatal(err)
	}
	if use != nil {
		use(n)
	}
	n.Close()
	return strings.FieldsFunc(log.String(), func(r rune) bool { return r == '\n' })
}

func TestGuessableSecrets(t *testing.T) {
	for secret, want := range map[string]bool{
		"abc": true, "x": true, "Password": true, "hunter2hunter2hunter2": true, "my-databelt-SECRET-2026": true, strings.Repeat("a", 64): true,
		"abcdefghijklmnopqrstuvwxyz": true, "12345678901234567890": true, "0123456789abcdef0123456789abcdef": true, "пароль-пароль!": true,
		goodSecret: false, "correct horse battery staple": false, "q7Zk+1vXw0Lr8TbN2yHd4A==": false, "83920174650918273645": false,
	} {
		if got := isGuessable(secret); got != want {
			t.Errorf("%q: %v, want %v", secret, got, want)
		}
	}
}

func TestAGuessableSecretIsNamedByItsPlaceAlone(t *testing.T) {
	got := warningsOf(t, Settings{Store: t.TempDir(), Secrets: []string{goodSecret, "hunter2"}}, nil)
	if len(got) != 1 || !strings.Contains(got[0], "easy to guess") || !strings.Contains(got[0], "entry=2") || strings.Contains(got[0], "hunter2") {
		t.Errorf("warnings: %q", got)
	}
}

func TestContradictionsOfListenerAndAddress(t *testing.T) {
	for _, c := range []struct {
		listen        string
		secure        bool
		address, want string
	}{
		{"127.0.0.1:8080", false, "http://10.0.0.1:8080", "only on loopback"},
		{"[::1]:8080", true, "https://cloud.example.org:8100", "try --listen 0.0.0.0:8100"},
		{"127.0.0.1:8080", false, "http://127.0.0.1:8100", "another port"},
		{"[::]:8080", false, "http://localhost:8100", "another port"},
		{"10.0.0.1:8080", false, "http://127.0.0.1:8080", "does not listen"},
		{"127.0.0.1:8080", false, "http://127.0.0.2:8080", "does not listen"},
		{"10.0.0.1:8080", false, "https://10.0.0.1:8080", "no --tls-cert"},
		{"0.0.0.0:8080", true, "http://127.0.0.1:8080", "serves only https"},

		{"127.0.0.1:8080", false, "", ""},
		{"127.0.0.1:8080", false, "http://127.0.0.1:8080", ""},
		{"127.0.0.1:8080", true, "https://localhost:8080", ""},
		{"[::]:8080", false, "http://[::1]:8080", ""},
		{"0.0.0.0:8080", false, "http://203.0.113.7:30080", ""},
		{"10.0.0.1:8080", false, "http://203.0.113.7:8080", ""},
		{"10.0.0.1:8080", false, "http://10.0.0.1:9000", ""},
		{"127.0.0.1:8080", false, "https://cloud.example.org:8443", ""},
		{"127.0.0.1:8080", false, "http://cloud.example.org", ""},
		{"127.0.0.1:8080", false, "http://127.0.0.1:8000/databelt", ""},
	} {
		got := contradiction(netip.MustParseAddrPort(c.listen), c.secure, c.address)
		if (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("%s under %s: %q, want %q", c.listen, c.address, got, c.want)
		}
	}
}

func TestAContradictedListenerIsReportedOnceForEachAddress(t *testing.T) {
	got := warningsOf(t, Settings{Name: "a", Store: t.TempDir(), Secrets: []string{goodSecret}}, func(n *Node) {
		apply := func(address string, others ...placement.Node) {
			nodes := append([]placement.Node{{Name: "a", Address: address}}, others...)
			if err := n.Apply(&routes.Document{Topology: placement.Topology{Nodes: nodes}}); err != nil {
				t.Error(err)
			}
		}
		site := placement.Node{Name: "site", DialOut: true}
		apply("http://127.0.0.1:1")
		apply(n.URL, site)
		apply("http://127.0.0.1:2", site)
		apply("http://127.0.0.1:2", site)
		apply("http://127.0.0.1:3", site)
	})
	if len(got) != 2 || !strings.HasSuffix(got[0], "address=http://127.0.0.1:2") || !strings.HasSuffix(got[1], "address=http://127.0.0.1:3") {
		t.Errorf("warnings: %q", got)
	}
}

func TestAnotherNodesFolderIsReportedOnce(t *testing.T) {
	// Like one of the first release, this store has no name in it.
	folder := t.TempDir()
	store, err := disk.Open(folder)
	if err != nil || store.Close() != nil {
		t.Fatal("cannot make the store", err)
	}
	for i, start := range [][2]string{{"a", ""}, {"a", ""}, {"b", "previous=a node=b"}, {"b", ""}} {
		got := warningsOf(t, Settings{Name: start[0], Store: folder}, nil)
		if len(got) != min(len(start[1]), 1) || !strings.HasSuffix(strings.Join(got, ""), start[1]) {
			t.Errorf("start %d, as %s: %q", i, start[0], got)
		}
	}
}
