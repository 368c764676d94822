package intake

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"net/http"
	"strings"

	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/routing"
)

// authorize looks for a Broker's token in both places that the CloudEvents webhook specification names.
func authorize(w http.ResponseWriter, r *http.Request, b *routing.Broker) error {
	if len(b.TokenDigests) == 0 {
		return nil
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if strings.EqualFold(scheme, "Bearer") && isToken(b, strings.TrimSpace(token)) {
		return nil
	}
	// A token in base64 is often pasted with its plus signs, which a query reads as spaces.
	if token := r.URL.Query().Get("access_token"); token != "" && (isToken(b, token) || isToken(b, strings.ReplaceAll(token, " ", "+"))) {
		w.Header().Set("Cache-Control", "private")
		return nil
	}
	w.Header().Set("WWW-Authenticate", `Bearer realm="databelt"`)
	return httpio.Refuse(http.StatusUnauthorized, "Broker %s takes events only with its bearer token", b.ID)
}

func isToken(b *routing.Broker, token string) bool {
	sum := sha256.Sum256([]byte(token))
	given, matches := []byte(hex.EncodeToString(sum[:])), 0
	for _, digest := range b.TokenDigests {
		matches += subtle.ConstantTimeCompare(given, []byte(digest))
	}
	return matches > 0
}
