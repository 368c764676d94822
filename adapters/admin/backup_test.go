package admin

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/adminapi"
)

func TestABackupTakesTheTokenAndTheSecret(t *testing.T) {
	var lastBody []byte
	admin := New(Config{Token: "token", Secrets: []string{"new", "old"}, Backup: func(_ context.Context, to io.Writer) error {
		_, err := io.WriteString(to, "payloads")
		return err
	}})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		lastBody, _ = io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(lastBody))
		admin.ServeHTTP(w, r)
	}))
	defer server.Close()
	for _, c := range []struct{ token, secrets, want string }{
		{"", "new", "the admin token is missing"},
		{"token", "", "the secret is missing or wrong"},
		{"token", "other", "the secret is missing or wrong"},
		{"token", "new", "payloads"},
		{"token", "other,old", "payloads"},
	} {
		client, err := adminapi.NewClient(server.URL, c.token, nil)
		if err != nil {
			t.Fatal(err)
		}
		var got bytes.Buffer
		if err := client.Backup(t.Context(), strings.Split(c.secrets, ","), func(from io.Reader) error {
			_, err := got.ReadFrom(from)
			return err
		}); err != nil {
			got.WriteString(err.Error())
		}
		if client.Close(); !strings.HasPrefix(got.String(), c.want) {
			t.Errorf("%+v gave %q", c, &got)
		}
	}

	repeated, answer := httptest.NewRequest(http.MethodPost, adminapi.BackupPath, bytes.NewReader(lastBody)), httptest.NewRecorder()
	repeated.Header.Set("Authorization", "Bearer token")
	if admin.ServeHTTP(answer, repeated); answer.Code != http.StatusForbidden {
		t.Errorf("a repeated request got %d %s", answer.Code, answer.Body)
	}
}
