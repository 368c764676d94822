package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/adapters/emulate"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

// Defaults.
const (
	DefaultName        = "local"
	DefaultStore       = "databelt-store"
	DefaultMaxPayload  = 2 << 30
	DefaultHistorySize = 16 << 20
	DefaultTakeover    = 30 * time.Second
)

// Settings are the flags of serve, and what only programs can set. The zero
// value of each is its default.
type Settings struct {
	Name string
	// Listener, if set, takes the place of Listen.
	Listen    string
	Listener  net.Listener
	PublicURL string
	// AdminListen is the admin address; with none, other nodes still gather from
	// this one. AdminOptional lets the node run without it if it is taken.
	AdminListen, AdminToken string
	AdminOptional           bool
	// HistorySize is the memory for the record of workflows.
	HistorySize int64
	// Store is a folder or a Redis URL, and GlobalStore a Redis URL.
	Store, GlobalStore     string
	StoreLimit, MaxPayload int64
	// Secrets are shared by the nodes. The first signs, and all verify.
	Secrets  []string
	Takeover time.Duration
	// TemperatureFile and PowerFile hold readings that override the scheduler's model.
	TemperatureFile, PowerFile string
	// EmulateLinks shapes traffic on a medium shared by this machine's processes.
	// Medium, if set, is used for that in its place.
	EmulateLinks           bool
	Medium                 *emulate.Medium
	TLSCert, TLSKey, TLSCA string

	Log     *slog.Logger
	Observe activity.Observer
	// Moved is told of the bytes on the wire to and from each peer.
	Moved func(node string, sent, received int64)
	// Backend, if set, takes the place of Store. The node closes it, also if Start fails.
	Backend queue.Backend
	// Dial, if set, opens the connections to peers, subscribers and sinks in place of TCP.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Unobserved turns off the record, the metrics and tracing, so that a benchmark can tell their cost.
	Unobserved bool
	// WrapStore lets a benchmark count the calls to the store.
	WrapStore func(queue.Backend) queue.Backend
}

// SettingError is an error that the user mends by changing a flag or a manifest.
type SettingError struct{ Err error }

func (e SettingError) Error() string { return e.Err.Error() }
func (e SettingError) Unwrap() error { return e.Err }

func (s Settings) complete() (Settings, error) {
	s.Name = cmp.Or(s.Name, DefaultName)
	s.Listen = cmp.Or(s.Listen, "127.0.0.1:0")
	s.Store = cmp.Or(s.Store, DefaultStore)
	s.MaxPayload = cmp.Or(s.MaxPayload, DefaultMaxPayload)
	s.Takeover = cmp.Or(s.Takeover, DefaultTakeover)
	s.HistorySize = cmp.Or(s.HistorySize, DefaultHistorySize)
	if s.Log == nil {
		s.Log = slog.New(slog.DiscardHandler)
	}
	if strings.Trim(s.Name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_:") != "" {
		return s, SettingError{fmt.Errorf("--node %q: use letters, digits, dots, dashes, underscores and colons", s.Name)}
	}
	if _, _, err := net.SplitHostPort(s.Listen); err != nil {
		return s, SettingError{fmt.Errorf("--listen: want HOST:PORT: %w", err)}
	}
	if err := s.checkAdmin(); err != nil {
		return s, SettingError{err}
	}
	if slices.Contains(s.Secrets, "") {
		return s, SettingError{errors.New("--secret: the list has an empty secret")}
	}
	if s.PublicURL = strings.TrimRight(s.PublicURL, "/"); s.PublicURL != "" {
		public, err := url.Parse(s.PublicURL)
		if err != nil || public.Scheme != "http" && public.Scheme != "https" || public.Host == "" || public.RawQuery+public.Fragment != "" {
			return s, SettingError{fmt.Errorf("--public-url %q: want http://HOST:PORT or https://HOST:PORT", s.PublicURL)}
		}
	}
	return s, nil
}

// CheckTopology says why a node with these settings cannot run in a topology.
func (s Settings) CheckTopology(topology placement.Topology) error {
	const listed = 12
	hosts := routes.Hosts(topology)
	names := strings.Join(hosts[:min(len(hosts), listed)], ", ")
	if len(hosts) > listed {
		names += ", ..."
	}
	switch {
	case len(hosts) > 0 && s.Name == "":
		return SettingError{fmt.Errorf("--node is required, to say which node of the Topology this is: %s", names)}
	case len(hosts) > 0 && !slices.Contains(hosts, s.Name):
		return SettingError{fmt.Errorf("--node %q is not among the Topology's nodes that have an address or dialOut: %s", s.Name, names)}
	case len(hosts) > 1 && len(s.Secrets) == 0:
		return SettingError{errors.New("--secret (or DATABELT_SECRET) is required with more than one node; give all nodes the same one")}
	}
	return nil
}

// peerSecrets gives a lone node a secret that nobody has, so that it answers no peer.
func (s Settings) peerSecrets() []string {
	if len(s.Secrets) == 0 {
		return []string{rand.Text()}
	}
	return s.Secrets
}

// mediumName is the same for the nodes of one installation. It shows in a file
// name, so it has too few bits to tell anything of the secret.
func mediumName(secrets []string) string {
	sum := sha256.Sum256([]byte("databelt medium\n" + secrets[0]))
	return hex.EncodeToString(sum[:3])
}
