package observe

import (
	"bytes"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/testkit/certstest"
	"databelt.dev/databelt/test/internal/rig"
)

var dataPaths = []string{"/metrics", adminapi.StatesPath, adminapi.DeadLettersPath, adminapi.WorkflowsPath + "w", "/page/data/overview", "/page/data/network"}

func statusOf(t *testing.T, method, url, host string, header http.Header) int {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(`{"all":true}`))
	if err != nil {
		t.Fatal(err)
	}
	request.Host, request.Header = host, header
	response, err := rig.Client.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode
}

func TestOtherSitesAreRefused(t *testing.T) {
	t.Parallel()
	n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("only", "", broken(t, refusal).URL, noRetry)})
	n.Send("t", nil, "workflowid=w")
	awaitDeadLetters(t, n, 1)
	drop := n.AdminURL + adminapi.DeadLettersPath + "/drop"
	for name, from := range map[string]struct {
		host   string
		header http.Header
	}{
		"a name that points here": {"site.example:9092", http.Header{"Sec-Fetch-Site": {"same-origin"}}},
		"a name that looks local": {"127.0.0.1.site.example", http.Header{}},
		"another site":            {"", http.Header{"Sec-Fetch-Site": {"cross-site"}}},
		"another port":            {"", http.Header{"Sec-Fetch-Site": {"same-site"}}},
		"an older browser":        {"", http.Header{"Origin": {"http://site.example"}}},
		"a frame with no origin":  {"", http.Header{"Origin": {"null"}}},
	} {
		if status := statusOf(t, http.MethodPost, drop, from.host, from.header); status != http.StatusForbidden {
			t.Errorf("%s: drop answered %d", name, status)
		}
		for _, path := range dataPaths {
			if status := statusOf(t, http.MethodGet, n.AdminURL+path, from.host, from.header); status != http.StatusForbidden {
				t.Errorf("%s: %s answered %d", name, path, status)
			}
		}
	}
	awaitDeadLetters(t, n, 1)
	for _, host := range []string{"localhost:1234", "[::1]:9092"} {
		if status := statusOf(t, http.MethodGet, n.AdminURL+"/metrics", host, http.Header{"Origin": {"http://" + host}}); status != http.StatusOK {
			t.Errorf("%s: %d", host, status)
		}
	}
	contains(t, rig.Do(t, http.MethodGet, n.AdminURL, nil, nil).Header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
}

func TestATokenGuardsAllData(t *testing.T) {
	t.Parallel()
	n := rig.Single(t, rig.Options{Manifests: rig.Broker(), Flags: []string{"--admin-token=let-me-in"}})
	n.Send("t", nil, "workflowid=w")
	for _, path := range dataPaths {
		for token, want := range map[string]int{"": http.StatusUnauthorized, "let-me-i": http.StatusUnauthorized, "let-me-in": http.StatusOK} {
			if status := statusOf(t, http.MethodGet, n.AdminURL+path, "node.example", http.Header{"Authorization": {"Bearer " + token}}); status != want {
				t.Errorf("%s with token %q: %d", path, token, status)
			}
		}
	}
	ask(n, t, "dead-letters", "drop", "--all").want(t, 1, "DATABELT_ADMIN_TOKEN")
	ask(n, t, "states", "--admin-token", "let-me-in").want(t, 0, "No states.")
	if strings.Contains(n.Log(), "let-me-in") {
		t.Error("the token is in the log")
	}
}

func TestTheAdminAddressIsChecked(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Manifests: rig.Broker()})
	taken := strings.TrimPrefix(c.Nodes[0].AdminURL, "http://")
	serve := func(address string) result {
		return databelt(t, "serve", "-f", c.File, "--store", t.TempDir(), "--listen", "127.0.0.1:0", "--admin-listen", address)
	}
	serve("0.0.0.0:0").want(t, 2, "--admin-token")
	serve(":0").want(t, 2, "--admin-token")
	serve("9092").want(t, 2, "want HOST:PORT")
	serve(taken).want(t, 1, "--admin-listen", "in use")

	var log bytes.Buffer
	running, err := node.Start(node.Settings{Store: t.TempDir(), AdminListen: taken, AdminOptional: true, Log: slog.New(slog.NewTextHandler(&log, nil))})
	if err != nil {
		t.Fatal(err)
	}
	running.Close()
	contains(t, log.String(), "running without an admin address")
}

func TestTheAdminAddressHasTheNodesCertificate(t *testing.T) {
	t.Parallel()
	authority := certstest.NewAuthority(t)
	pair := authority.Issue(t)
	running, err := node.Start(node.Settings{Store: t.TempDir(), AdminListen: "127.0.0.1:0", TLSCert: pair.CertFile, TLSKey: pair.KeyFile})
	if err != nil {
		t.Fatal(err)
	}
	defer running.Close()
	databelt(t, "states", "--admin", running.AdminURL, "--tls-ca", authority.File).want(t, 0, "No states.")
	databelt(t, "states", "--admin", running.AdminURL).want(t, 1, "unknown authority")
	databelt(t, "states", "--admin", strings.TrimPrefix(running.AdminURL, "https://")).want(t, 1, "try https://")

	// The node has no routes, and can say so only to a sender that trusts it.
	send := []string{"send", running.URL + "/default/default", "--type", "e"}
	databelt(t, append(send, "--tls-ca", authority.File)...).want(t, 1, "refused with 503")
	databelt(t, send...).want(t, 1, "unknown authority")
}
