package node

import (
	"strings"
	"unicode/utf8"
)

// minSecret is the fewest characters that a secret needs, apart from those that a guesser gets for free.
const minSecret = 16

// placeholders are what people type in place of a secret.
var placeholders = strings.NewReplacer("password", "", "secret", "", "changeme", "", "change-me", "", "databelt", "", "example", "", "qwerty", "")

// warnOfSecrets checks every secret, since a node accepts whatever any of them has signed.
func (s Settings) warnOfSecrets() {
	for i, secret := range s.Secrets {
		if isGuessable(secret) {
			s.Log.Warn("--secret is easy to guess, and whoever guesses it can read payloads and pose as a node; make one with: openssl rand -hex 32",
				"entry", i+1)
		}
	}
}

// isGuessable finds secrets that are short once the obvious patterns are taken out. Passing it proves no strength.
func isGuessable(secret string) bool {
	text := placeholders.Replace(strings.ToLower(secret))
	if text == "" {
		return true
	}
	// A text that repeats a part is found in its own double before the end of the first half.
	text = text[:strings.Index((text + text)[1:], text)+1]
	// The third and later characters of a run such as 1234 or aaaa add nothing.
	count, previous, step := 0, utf8.RuneError, rune(2)
	for _, r := range text {
		if next := r - previous; next != step || next < -1 || next > 1 {
			count++
		}
		previous, step = r, r-previous
	}
	return count < minSecret
}
