package session

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/flynn/noise"
)

// A connection starts as an HTTP/1.1 upgrade on the node's ordinary listener. The
// request and the response carry the two messages of Noise NNpsk0, so the keys cost
// no round trip of their own, and a secret that leaks later opens no recording.
const (
	// Path is where a node takes sessions.
	Path     = "/_api/v1/peer/session"
	protocol = "databelt-peer/2"

	headerHandshake = "Databelt-Handshake"
	// The challenges tell a wrong secret from a node of the first release, which refuses any request that it does not know.
	challenge, legacyChallenge = "Databelt-Session", "Databelt-Peer"
)

var (
	// ErrWrongSecret says that the peer holds none of our secrets.
	ErrWrongSecret = errors.New("it refused our secret: give every node the same --secret")
	errLegacy      = errors.New("it runs the first release")
)

// greeting is the payload of both messages.
type greeting struct {
	From       string     `json:"from,omitempty"`
	To         string     `json:"to,omitempty"`
	Link       string     `json:"link,omitempty"`
	Generation generation `json:"generation"`
}

type handshake struct{ *noise.HandshakeState }

func newHandshake(secret string, initiator bool) handshake {
	key := sha256.Sum256([]byte(protocol + "\n" + secret))
	// This fails only for a key of another size.
	state, _ := noise.NewHandshakeState(noise.Config{
		CipherSuite: noise.NewCipherSuite(noise.DH25519, noise.CipherAESGCM, noise.HashSHA256),
		Pattern:     noise.HandshakeNN, Initiator: initiator, Prologue: []byte(protocol), PresharedKey: key[:],
	})
	return handshake{state}
}

// write returns a message and, if it is the second, the keys of the initiator and the responder.
func (h handshake) write(g greeting) (string, [2]*noise.CipherState, error) {
	payload, _ := json.Marshal(g)
	message, first, second, err := h.WriteMessage(nil, payload)
	return base64.RawURLEncoding.EncodeToString(message), [2]*noise.CipherState{first, second}, err
}

func (h handshake) read(header http.Header) (g greeting, keys [2]*noise.CipherState, _ error) {
	const longest = 2 << 10
	text := header.Get(headerHandshake)
	message, err := base64.RawURLEncoding.DecodeString(text[:min(len(text), longest)])
	if err == nil {
		message, keys[0], keys[1], err = h.ReadMessage(nil, message)
	}
	if err == nil {
		err = json.Unmarshal(message, &g)
	}
	return g, keys, err
}
