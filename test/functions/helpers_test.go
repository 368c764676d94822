package functions_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func eachHelper(t *testing.T, test func(*testing.T, *process)) {
	t.Run("javascript", func(t *testing.T) {
		test(t, startFunction(t, nil, "node", "testdata/probe.mjs"))
	})
	t.Run("python", func(t *testing.T) {
		test(t, startFunction(t, []string{"PYTHONPATH=" + inRepository("functions/python")}, "python3", "testdata/probe.py"))
	})
}

// A real node sends no wrong bytes, so this one is a mock.
func TestHelpersRefuseWrongStates(t *testing.T) {
	digest := fmt.Sprintf("sha256:%x", sha256.Sum256([]byte("right")))
	part := "--b\r\nContent-Disposition: form-data; name=\"é/\\\"n\"; filename=\"w:n:1\"\r\nDatabelt-Digest: " + digest + "\r\n\r\n"
	bodies := values{
		"/right": "right", "/wrong": "wrong",
		"/group": part + "right\r\n--b--\r\n", "/corrupt": part + "wrong\r\n--b--\r\n", "/cut": part + "right\r\n--b\r\nCont",
	}
	node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "multipart/form-data; boundary=b")
		if bodies[r.URL.Path] == "" {
			http.Error(w, "freed", http.StatusGone)
		}
		fmt.Fprint(w, bodies[r.URL.Path])
	}))
	defer node.Close()
	byKey := func(path string) values {
		return values{"action": "copy", "dataref": node.URL + path, "statekey": "w:n:1", "statesize": "5", "statedigest": digest}
	}
	grouped := func(path string) values {
		return values{"action": "gather", "names": `é/"n,absent`, "fusionref": node.URL + path}
	}
	eachHelper(t, func(t *testing.T, probe *process) {
		for _, test := range []struct {
			attributes values
			status     int
			body       string
		}{
			{byKey("/right"), 200, "right"},
			{byKey("/wrong"), 500, "its digest is"},
			{byKey("/gone"), 500, "410: freed"},
			{grouped("/group"), 200, "right"},
			{grouped("/corrupt"), 500, "its digest is"},
			{grouped("/cut"), 500, "cut short"},
			{values{"action": "copy", "dataref": node.URL + "/gone"}, 200, ""},
			{values{"action": "refuse"}, 400, "refused"},
			{values{"action": "nested"}, 400, "want text, a number or a Boolean"},
			{values{"action": "bare"}, 400, ""},
			{values{"action": "copy", "id": ""}, 400, "ce-id is missing"},
			{values{}, 202, ""},
		} {
			test.attributes["type"] = "in"
			if status, body := call(t, probe.url, test.attributes, nil); status != test.status || !strings.Contains(body, test.body) {
				t.Errorf("%v: got %d %q, want %d %q", test.attributes, status, body, test.status, test.body)
			}
		}
	})
}
