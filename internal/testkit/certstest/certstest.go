// Package certstest makes a certificate authority and certificates for loopback
// servers, for tests alone.
package certstest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Authority is a throw-away certificate authority.
type Authority struct {
	// PEM is its certificate, and File holds the same.
	PEM  []byte
	File string

	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// Pair is a certificate and its key, good for servers and for clients.
type Pair struct {
	CertFile, KeyFile string
	Certificate       tls.Certificate
}

// NewAuthority makes an authority, whose file goes when the test ends.
func NewAuthority(tb testing.TB) *Authority {
	tb.Helper()
	template := &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign}
	a := &Authority{certificate: template, key: newKey(tb)}
	der := a.sign(tb, template, a.key)
	var err error
	a.certificate, err = x509.ParseCertificate(der)
	check(tb, err)
	a.File, a.PEM = save(tb, "ca.crt", "CERTIFICATE", der)
	return a
}

// Issue makes a certificate for the given names and IP addresses. With none, it
// is for localhost, 127.0.0.1 and ::1.
func (a *Authority) Issue(tb testing.TB, hosts ...string) Pair {
	tb.Helper()
	if len(hosts) == 0 {
		hosts = []string{"localhost", "127.0.0.1", "::1"}
	}
	template := &x509.Certificate{
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	key := newKey(tb)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(tb, err)
	certFile, certPEM := save(tb, "tls.crt", "CERTIFICATE", a.sign(tb, template, key))
	keyFile, keyPEM := save(tb, "tls.key", "PRIVATE KEY", keyDER)
	certificate, err := tls.X509KeyPair(certPEM, keyPEM)
	check(tb, err)
	return Pair{CertFile: certFile, KeyFile: keyFile, Certificate: certificate}
}

// Client returns settings that trust this authority alone.
func (a *Authority) Client() *tls.Config {
	pool := x509.NewCertPool()
	pool.AddCert(a.certificate)
	return &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: pool}
}

// Server returns settings that present this certificate.
func (p Pair) Server() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{p.Certificate}}
}

func (a *Authority) sign(tb testing.TB, template *x509.Certificate, key *ecdsa.PrivateKey) []byte {
	tb.Helper()
	template.Subject = pkix.Name{CommonName: "Databelt test " + rand.Text()}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	template.BasicConstraintsValid = true
	der, err := x509.CreateCertificate(rand.Reader, template, a.certificate, &key.PublicKey, a.key)
	check(tb, err)
	return der
}

func newKey(tb testing.TB) *ecdsa.PrivateKey {
	tb.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(tb, err)
	return key
}

func save(tb testing.TB, name, kind string, der []byte) (path string, content []byte) {
	tb.Helper()
	path, content = filepath.Join(tb.TempDir(), name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
	check(tb, os.WriteFile(path, content, 0o600))
	return path, content
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
