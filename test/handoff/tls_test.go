package handoff

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/certstest"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func replaceInFile(t *testing.T, path string, change func([]byte) []byte) {
	t.Helper()
	content, err := os.ReadFile(path)
	if err == nil {
		err = os.WriteFile(path, change(content), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestTLSCoversEveryListenerAndCertificatesAreReloaded(t *testing.T) {
	t.Parallel()
	authority := certstest.NewAuthority(t)
	pair := authority.Issue(t, "127.0.0.1")
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: authority.Client(), DisableKeepAlives: true}}
	get := func(url string) (body []byte, certificate []byte, err error) {
		response, err := client.Get(strings.Replace(url, "http://", "https://", 1))
		if err != nil {
			return nil, nil, err
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			return nil, nil, errors.New(response.Status)
		}
		body, err = io.ReadAll(response.Body)
		return body, response.TLS.PeerCertificates[0].Raw, err
	}
	subscriber := rig.Subscribe(t, nil)
	c := rig.Start(t, rig.Options{
		Stopped: true, Nodes: []string{"a", "b"}, Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL, "node: b"),
		Flags: []string{"--tls-cert", pair.CertFile, "--tls-key", pair.KeyFile, "--tls-ca", authority.File},
	})
	replaceInFile(t, c.File, func(text []byte) []byte {
		return bytes.ReplaceAll(text, []byte(`address: "http:`), []byte(`address: "https:`))
	})
	awaitCertificate := func(want certstest.Pair) {
		for _, n := range c.Nodes {
			for _, url := range []string{n.URL + "/readyz", n.AdminURL + "/metrics"} {
				testenv.Eventually(t, func() error {
					if _, got, err := get(url); err != nil || !bytes.Equal(got, want.Certificate.Certificate[0]) {
						return errors.Join(err, errors.New(url+" lacks the certificate"))
					}
					return nil
				})
			}
		}
	}
	for _, n := range c.Nodes {
		n.Launch()
	}
	awaitCertificate(pair)

	payload := rig.Payload(27, 2<<20)
	request, _ := http.NewRequest(http.MethodPost, strings.Replace(c.Node("a").Ingress(), "http:", "https:", 1), bytes.NewReader(payload))
	request.Header = rig.Event("e")
	response, err := client.Do(request)
	if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusAccepted {
		t.Fatalf("posting: %v, %v", response, err)
	}
	dataref := subscriber.Next().Attribute("dataref")
	if got, _, err := get(dataref); err != nil || !bytes.Equal(got, payload) || !strings.HasPrefix(dataref, "https://") {
		t.Errorf("read %d bytes from %.40s: %v", len(got), dataref, err)
	}
	if plain, err := rig.Try(http.MethodGet, c.Node("a").URL+"/readyz", nil, nil); err == nil && plain.Status == http.StatusOK {
		t.Error("the node also answers without TLS")
	}

	renewed := authority.Issue(t, "127.0.0.1")
	for from, to := range map[string]string{renewed.CertFile: pair.CertFile, renewed.KeyFile: pair.KeyFile} {
		if err := os.Rename(from, to); err != nil {
			t.Fatal(err)
		}
	}
	awaitCertificate(renewed)
}
