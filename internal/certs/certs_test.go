package certs

import (
	"bytes"
	"crypto/tls"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"databelt.dev/databelt/internal/testkit/certstest"
)

func handshake(server, client *tls.Config, host string) error {
	near, far := net.Pipe()
	_ = near.SetDeadline(time.Now().Add(time.Minute))
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = tls.Server(far, server).Handshake()
	}()
	client.ServerName = host
	err := tls.Client(near, client).Handshake()
	_ = near.Close()
	<-done
	return err
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

func write(t *testing.T, path string, content []byte) string {
	t.Helper()
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestRenewalNeedsNoRestartAndSurvivesBadFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, fresh := certstest.NewAuthority(t), certstest.NewAuthority(t)
		pair, renewed := old.Issue(t), fresh.Issue(t)
		var log bytes.Buffer
		store, err := Load(pair.CertFile, pair.KeyFile, old.File, slog.New(slog.NewTextHandler(&log, nil)))
		if err != nil {
			t.Fatal(err)
		}
		server := store.Server()
		expect := func(stage string, good, bad *certstest.Authority, warnings int) {
			t.Helper()
			for range 2 {
				time.Sleep(checkEvery)
				if handshake(server, good.Client(), "127.0.0.1") != nil || handshake(server, bad.Client(), "127.0.0.1") == nil {
					t.Errorf("%s: the server presents the wrong certificate", stage)
				}
				if handshake(good.Issue(t).Server(), store.Client(), "::1") != nil || handshake(bad.Issue(t).Server(), store.Client(), "::1") == nil {
					t.Errorf("%s: the client trusts the wrong authority", stage)
				}
			}
			if got := strings.Count(log.String(), "WARN"); got != warnings {
				t.Errorf("%s: log:\n%s", stage, &log)
			}
		}
		expect("at first", old, fresh, 0)
		write(t, pair.CertFile, read(t, renewed.CertFile))
		write(t, old.File, slices.Concat(fresh.PEM, old.PEM[:200]))
		expect("half written", old, fresh, 2)
		write(t, pair.KeyFile, read(t, renewed.KeyFile))
		write(t, old.File, fresh.PEM)
		expect("renewed", fresh, old, 2)
		_ = os.Remove(pair.KeyFile)
		expect("removed", fresh, old, 3)
		if handshake(server, store.Client(), "10.0.0.1") == nil {
			t.Error("the client accepts a certificate for another host")
		}
	})
}

func TestFilesAreOptional(t *testing.T) {
	store, err := Load("", "", "", nil)
	if err != nil || store.Server() != nil || store.Client().RootCAs != nil {
		t.Errorf("with no files: %v", err)
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	authority := certstest.NewAuthority(t)
	pair := authority.Issue(t)
	replacing := func(with string) func([]byte) []byte {
		return func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("\n"), []byte(with)) }
	}
	for name, save := range map[string]func([]byte) []byte{
		"BOM": func(b []byte) []byte { return append([]byte("\ufeff"), b...) },
		"UTF-16": func(b []byte) []byte {
			b, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(b)
			return b
		},
		"CRLF": replacing("\r\n"), "CR": replacing("\r"), "indented": replacing(" \n\n    "),
	} {
		t.Run(name, func(t *testing.T) {
			folder := t.TempDir()
			both := write(t, filepath.Join(folder, "both.pem"), save(slices.Concat(read(t, pair.KeyFile), read(t, pair.CertFile))))
			store, err := Load(both, "", write(t, filepath.Join(folder, "ca.pem"), save(authority.PEM)), nil)
			if err == nil {
				err = handshake(store.Server(), store.Client(), "localhost")
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
}

func TestBadFilesAreNamedWithTheCause(t *testing.T) {
	authority := certstest.NewAuthority(t)
	pair, other, folder := authority.Issue(t), authority.Issue(t), t.TempDir()
	der := write(t, filepath.Join(folder, "der"), pair.Certificate.Certificate[0])
	huge := write(t, filepath.Join(folder, "huge"), make([]byte, maxFile+1))
	locked := write(t, filepath.Join(folder, "locked"), bytes.ReplaceAll(read(t, pair.KeyFile), []byte("PRIVATE"), []byte("ENCRYPTED PRIVATE")))
	for _, test := range []struct{ cert, key, ca, file, cause string }{
		{"", pair.KeyFile, "", pair.KeyFile, "no certificate file"},
		{pair.CertFile, "", "", pair.CertFile, "no private key"},
		{pair.CertFile, other.KeyFile, "", other.KeyFile, "does not match"},
		{pair.KeyFile, pair.CertFile, "", pair.KeyFile, "no certificate found"},
		{pair.CertFile, locked, "", locked, "passphrase"},
		{"", "", der, der, "not a PEM file"},
		{"", "", huge, huge, "over the limit"},
	} {
		if _, err := Load(test.cert, test.key, test.ca, nil); err == nil || !strings.Contains(err.Error(), test.file) || !strings.Contains(err.Error(), test.cause) {
			t.Errorf("got %v, want %s: %s", err, test.file, test.cause)
		}
	}
}
