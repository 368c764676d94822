package connlimit

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// site is a server behind a Listener, on a virtual clock, with pipes for connections.
type site struct {
	*testing.T
	listener *Listener
	backlog  chan net.Conn
	closed   chan struct{}
	once     sync.Once
	clients  []net.Conn
	running  sync.WaitGroup
}

func (s *site) Accept() (net.Conn, error) {
	select {
	case accepted := <-s.backlog:
		return accepted, nil
	case <-s.closed:
		return nil, net.ErrClosed
	}
}

func (s *site) Close() error {
	s.once.Do(func() { close(s.closed) })
	return nil
}

func (s *site) Addr() net.Addr { return &net.TCPAddr{} }

type from struct {
	net.Conn
	host byte
}

func (f from) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, f.host)} }

func serve(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/upload":
		_, _ = io.Copy(io.Discard, r.Body)
	case "/download":
		_, _ = w.Write(make([]byte, 1<<20))
	case "/work":
		time.Sleep(30 * time.Second)
	}
}

var few = Limits{Connections: 8, SlowTransfers: 2, HeaderMemory: 1 << 20}

func atSite(t *testing.T, test func(*site)) {
	synctest.Test(t, func(t *testing.T) {
		s := &site{T: t, backlog: make(chan net.Conn, 1000), closed: make(chan struct{})}
		s.listener = New(s, few, slog.New(slog.DiscardHandler))
		server := &http.Server{Handler: http.HandlerFunc(serve), ReadHeaderTimeout: time.Hour, IdleTimeout: time.Hour}
		s.listener.Watch(server)
		s.running.Go(func() { _ = server.Serve(s.listener) })
		defer func() {
			_ = server.Close()
			for _, client := range s.clients {
				_ = client.Close()
			}
			s.running.Wait()
			time.Sleep(time.Minute)
			if left := s.listener.headerCosts.Load() + s.listener.unfreed.Load(); left != 0 || s.held() != 0 || len(s.listener.byHost) != 0 {
				t.Errorf("%d connections and %d bytes of headers are still counted", s.held(), left)
			}
		}()
		test(s)
	})
}

// connect sends the parts of a request a second apart, in the background.
func (s *site) connect(host byte, parts ...string) net.Conn {
	client, accepted := net.Pipe()
	s.clients = append(s.clients, client)
	s.backlog <- from{accepted, host}
	s.running.Go(func() {
		for _, part := range parts {
			if _, err := io.WriteString(client, part); err != nil {
				return
			}
			time.Sleep(time.Second)
		}
	})
	synctest.Wait()
	return client
}

func (s *site) held() int {
	s.listener.mu.Lock()
	defer s.listener.mu.Unlock()
	return len(s.listener.conns)
}

func (s *site) mustAnswer(client net.Conn, within time.Duration) (closing bool) {
	s.Helper()
	_ = client.SetReadDeadline(time.Now().Add(within))
	response, err := http.ReadResponse(bufio.NewReader(client), nil)
	if err != nil {
		s.Fatalf("no answer: %v", err)
	}
	defer response.Body.Close()
	return response.Close
}

func get(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: site\r\n\r\n" }

func post(path string, size int) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: site\r\nContent-Length: %d\r\n\r\n", path, size)
}

// upload returns a request whose body comes at a pace for half a minute.
func upload(pace int) []string {
	parts := []string{post("/upload", 30*pace) + strings.Repeat("x", pace)}
	for range 29 {
		parts = append(parts, strings.Repeat("x", pace))
	}
	return parts
}

var slowClients = map[string][]string{
	"silent":                  nil,
	"trickled header":         strings.Split(get("/"), ""),
	"trickled body":           upload(100),
	"unwanted body":           {post("/", 100)},
	"body of OPTIONS *":       {"OPTIONS * HTTP/1.1\r\nHost: site\r\nContent-Length: 9\r\n\r\n"},
	"answer not taken":        {get("/")},
	"download not taken":      {get("/download")},
	"talks and takes nothing": {get("/download"), "G"},
}

func TestSlowClientsMakeWayForNewOnes(t *testing.T) {
	for name, parts := range slowClients {
		t.Run(name, func(t *testing.T) {
			atSite(t, func(s *site) {
				steady, working := s.connect(1, upload(2*leastPace)...), s.connect(1, get("/work"))
				for range 3 * few.Connections {
					s.connect(1, parts...)
				}
				time.Sleep(2 * time.Second)
				s.mustAnswer(s.connect(1, get("/")), 8*time.Second)
				if held := s.held(); held > few.Connections {
					t.Errorf("%d connections are open", held)
				}
				s.mustAnswer(working, time.Minute)
				s.mustAnswer(steady, time.Minute)
			})
		})
	}
}

func TestSlowClientsAreLeftAloneWhileThereIsRoom(t *testing.T) {
	atSite(t, func(s *site) {
		header, body := s.connect(1, slowClients["trickled header"]...), s.connect(1, upload(1000)...)
		s.mustAnswer(body, time.Minute)
		s.mustAnswer(header, time.Minute)
	})
}

func TestTheAddressWithTheMostConnectionsMakesWayFirst(t *testing.T) {
	atSite(t, func(s *site) {
		far := s.connect(2, "", "", get("/"))
		for range 100 {
			s.connect(1)
		}
		s.mustAnswer(far, 3*time.Second)
	})
}

func TestBusyClientsAreNotCutButTakeTurns(t *testing.T) {
	atSite(t, func(s *site) {
		var busy []net.Conn
		for range few.Connections - 1 {
			busy = append(busy, s.connect(1, get("/work")))
		}
		quick := s.connect(1)
		waiting := s.connect(1, get("/"))
		_, _ = io.WriteString(quick, get("/"))
		if !s.mustAnswer(quick, time.Second) {
			t.Error("a connection was kept while another waited")
		}
		s.mustAnswer(waiting, time.Second)
		time.Sleep(29 * time.Second)
		for _, client := range busy {
			s.mustAnswer(client, 2*time.Second)
		}
	})
}

func TestOnlySoManySlowTransfersKeepTheirBuffers(t *testing.T) {
	atSite(t, func(s *site) {
		steady := s.connect(1, upload(2*leastPace)...)
		for range 3 {
			s.connect(1, get("/download"))
			s.connect(1, post("/upload", 1<<20)+strings.Repeat("x", 100<<10))
		}
		time.Sleep(3 * time.Second)
		if held := s.held(); held != few.SlowTransfers+1 {
			t.Errorf("%d connections are open", held)
		}
		s.mustAnswer(steady, time.Minute)
	})
}

func TestHeadersHaveBoundedMemory(t *testing.T) {
	lines := strings.Repeat("a:\r\n", 5000)
	for name, request := range map[string]string{
		"unfinished":        "GET / HTTP/1.1\r\n" + lines,
		"with a body to be": "POST /upload HTTP/1.1\r\nHost: site\r\nContent-Length: 9\r\n" + lines + "\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			atSite(t, func(s *site) {
				small := s.connect(1, "GET / HTTP/1.1\r\n", "Host: site\r\n\r\n")
				for range few.Connections - 1 {
					s.connect(1, request)
				}
				time.Sleep(patience / 2)
				if held := s.held(); held > 4 {
					t.Errorf("%d connections are open", held)
				}
				s.mustAnswer(small, 2*time.Second)
			})
		})
	}
}

func TestNoClientIsWaitedForForEver(t *testing.T) {
	for _, name := range []string{"unwanted body", "body of OPTIONS *", "answer not taken", "talks and takes nothing"} {
		t.Run(name, func(t *testing.T) {
			atSite(t, func(s *site) {
				s.connect(1, slowClients[name]...)
				if time.Sleep(3 * stallTimeout); s.held() != 0 {
					t.Error("the connection is still open")
				}
			})
		})
	}
}
