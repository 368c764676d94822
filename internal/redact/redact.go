// Package redact makes other people's text fit to keep and to show.
package redact

import (
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

var (
	// JSON encoders may escape the slashes, and URL encoders the equals sign.
	query     = regexp.MustCompile(`(:\\?/\\?/[^\s?"'<>]*\?)[^\s"'<>]+`)
	password  = regexp.MustCompile(`(:\\?/\\?/[^\s:/@"'<>]*:)[^\s/"'<>]*@`)
	signature = regexp.MustCompile(`(?i)(signature\W{0,8}(?:%3d|%253d|u003d|#x3d;|#61;)?)[0-9a-f]{16,}`)
	token     = regexp.MustCompile(`(access_token(?:=|%3[dD]|\\u003d))[^\s&"'<>]+`)
)

// Secrets removes the queries and passwords of URLs, access tokens, and the signatures
// of references however they are quoted. A function's error often quotes its dataref.
func Secrets(text string) string {
	if strings.IndexByte(text, '?') >= 0 {
		text = query.ReplaceAllString(text, "${1}REDACTED")
	}
	if strings.IndexByte(text, '@') >= 0 {
		text = password.ReplaceAllString(text, "${1}REDACTED@")
	}
	if strings.Contains(text, "ignature") || strings.Contains(text, "IGNATURE") {
		text = signature.ReplaceAllString(text, "${1}REDACTED")
	}
	return Tokens(text)
}

// Tokens removes the values of access_token parameters. A server's error may quote the path and query that it was asked for.
func Tokens(text string) string {
	if !strings.Contains(text, "access_token") {
		return text
	}
	return token.ReplaceAllString(text, "${1}REDACTED")
}

// URL returns an address without its query and fragment, and with its password masked.
func URL(address string) string {
	if end := strings.IndexAny(address, "?#"); end >= 0 {
		address = address[:end]
	}
	if parsed, err := url.Parse(address); err == nil && parsed.User != nil {
		return parsed.Redacted()
	}
	return address
}

// Clip shortens text to at most limit bytes, the last of which are an ellipsis.
func Clip(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	const ellipsis = "…"
	end := limit - len(ellipsis)
	for end > 0 && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end] + ellipsis
}

// Printable escapes whatever a terminal would obey instead of showing.
func Printable(text string) string {
	var shown strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			shown.WriteRune(r)
		} else {
			quoted := strconv.QuoteRuneToASCII(r)
			shown.WriteString(quoted[1 : len(quoted)-1])
		}
	}
	return shown.String()
}
