package redact

import (
	"encoding/json"
	"html"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"pgregory.net/rapid"

	"databelt.dev/databelt/state"
)

func TestASignatureGoesHoweverItIsQuoted(t *testing.T) {
	query := state.NewSigner("secret").Sign("states/a", url.Values{"grant": {"abc"}}, time.Unix(1, 0))
	_, signed, _ := strings.Cut(query, "signature=")
	reference := "http://node:8080/_api/v1/states/a?" + query
	inJSON, _ := json.Marshal(reference)
	for _, quoted := range []string{
		reference, string(inJSON), strings.ReplaceAll(string(inJSON), "/", `\/`), strconv.Quote(reference), html.EscapeString(reference),
		url.QueryEscape(reference), url.QueryEscape(url.QueryEscape(reference)), "url: /_api/v1/states/a?" + query,
		`{"signature": ["` + signed + `"]}`, `signature\u003d` + signed, "signature&#x3D;" + signed, reference[:len(reference)-20],
	} {
		if got := Secrets("cannot read " + quoted + " at all"); strings.Contains(got, signed[:16]) || !strings.HasSuffix(got, " at all") {
			t.Errorf("%s\nbecame %s", quoted, got)
		}
	}
}

func TestOnlySecretsGo(t *testing.T) {
	for text, want := range map[string]string{
		"why? ask me@example.com: the signature is wrong": "why? ask me@example.com: the signature is wrong",
		"http://host:8080/a@b":                            "http://host:8080/a@b",
		`Get "https://u:p@ss@host/x?key=1": refused`:      `Get "https://u:REDACTED@host/x?REDACTED": refused`,
		"cannot POST /hook?access_token=abc&x=1":          "cannot POST /hook?access_token=REDACTED&x=1",
		"redis://:pw@host:6379":                           "redis://:REDACTED@host:6379",
	} {
		if got := Secrets(text); got != want || Secrets(got) != got {
			t.Errorf("%s\nbecame %s", text, got)
		}
	}
}

func TestClippedTextIsWholeCharactersWithinTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text, limit := rapid.String().Draw(t, "text"), rapid.IntRange(3, 40).Draw(t, "limit")
		if got := Clip(text, limit); len(got) > limit || !utf8.ValidString(got) || (got == text) != (len(text) <= limit) {
			t.Fatalf("%q", got)
		}
	})
}

func TestPrintable(t *testing.T) {
	if got, want := Printable("é 水\x1b[1m\n\u202e\u009b\xff"), `é 水\x1b[1m\n\u202e\u009b`+"\ufffd"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
