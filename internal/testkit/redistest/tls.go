package redistest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

// Certificate makes a self-signed certificate for 127.0.0.1, good for a server
// and for a client, and returns the paths of it and its key.
func Certificate(tb testing.TB) (cert, key string) {
	tb.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		tb.Fatal(err)
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: rand.Text()},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore:   time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	certDER, certErr := x509.CreateCertificate(rand.Reader, template, template, public, private)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(private)
	cert, key = filepath.Join(tb.TempDir(), "cert.pem"), filepath.Join(tb.TempDir(), "key.pem")
	if err := errors.Join(certErr, keyErr,
		os.WriteFile(cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600),
		os.WriteFile(key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600),
	); err != nil {
		tb.Fatal(err)
	}
	return cert, key
}

// StartTLS starts a server that speaks only TLS. It shows cert, and accepts only
// clients that show it too.
func StartTLS(tb testing.TB, cert, key string, arguments ...string) *Server {
	tb.Helper()
	return launch(tb, func(port string) []string {
		return slices.Concat(onlyTLS(port, cert, key), []string{"--appendonly", "yes", "--save", ""}, arguments)
	})
}

// StartTLSSentinel starts a sentinel, as StartTLS would, for a master started so.
func StartTLSSentinel(tb testing.TB, cert, key string, master *Server) *Server {
	tb.Helper()
	config := sentinelConfig(tb, master)
	return launch(tb, func(port string) []string {
		return append([]string{config, "--sentinel"}, onlyTLS(port, cert, key)...)
	})
}

func onlyTLS(port, cert, key string) []string {
	return []string{
		"--port", "0", "--tls-port", port, "--tls-replication", "yes", "--tls-cluster", "yes",
		"--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert,
	}
}
