package admin

import (
	"crypto/hmac"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/internal/adminapi"
)

const (
	maxChallenges = 64
	// A backup ends if its reader takes longer than backupStall for backupPiece bytes.
	backupStall = 30 * time.Second
	backupPiece = 256 << 10
)

// challenges are the latest that were given out and have not been used.
type challenges struct {
	mu   sync.Mutex
	open []adminapi.Challenge
}

func (c *challenges) issue() adminapi.Challenge {
	c.mu.Lock()
	defer c.mu.Unlock()
	challenge := adminapi.Challenge{Nonce: rand.Text()}
	c.open = append(c.open[max(0, len(c.open)+1-maxChallenges):], challenge)
	return challenge
}

func (c *challenges) use(challenge adminapi.Challenge) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	before := len(c.open)
	c.open = slices.DeleteFunc(c.open, func(other adminapi.Challenge) bool { return other == challenge })
	return len(c.open) < before
}

func (s *Server) serveChallenge(*http.Request) (any, error) {
	// The admin address alone must not open payloads, and nobody has a lone node's own secret.
	if len(s.config.Secrets) == 0 {
		return nil, refuse(http.StatusForbidden,
			"this node has no --secret, and a backup of a running node takes one; restart the node with a secret, or stop it and give its store with --store")
	}
	return s.challenges.issue(), nil
}

func (s *Server) checkProof(w http.ResponseWriter, r *http.Request) error {
	var request adminapi.BackupRequest
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, 4<<10)).Decode(&request); err != nil {
		return refuse(http.StatusBadRequest, "want a challenge and proofs in JSON: %v", err)
	}
	if !s.challenges.use(request.Challenge) {
		return refuse(http.StatusForbidden, "the challenge is unknown or has been used; try again")
	}
	for _, secret := range s.config.Secrets {
		if slices.ContainsFunc(request.Proofs, func(proof []byte) bool { return hmac.Equal(proof, request.Proof(secret)) }) {
			return nil
		}
	}
	return refuse(http.StatusForbidden, "the secret is missing or wrong; give the node's with --secret or DATABELT_SECRET")
}

func (s *Server) serveBackup(w http.ResponseWriter, r *http.Request) {
	out := &backupWriter{to: w}
	err := s.checkProof(w, r)
	if err == nil {
		// The server notices a client that has gone only once the body has been read.
		_, err = io.Copy(io.Discard, io.LimitReader(r.Body, 4<<10))
	}
	if err == nil {
		w.Header().Set("Content-Type", "application/octet-stream")
		err = s.config.Backup(r.Context(), out)
	}
	if err != nil && out.flushed.IsZero() {
		writeError(w, err)
	}
}

// backupWriter gives up on a stalled reader, and keeps no bytes from a waiting one for long.
type backupWriter struct {
	to      http.ResponseWriter
	flushed time.Time
}

func (w *backupWriter) Write(data []byte) (written int, err error) {
	control := http.NewResponseController(w.to)
	for piece := range slices.Chunk(data, backupPiece) {
		_ = control.SetWriteDeadline(time.Now().Add(backupStall)) // A broken connection fails the write.
		count, err := w.to.Write(piece)
		if written += count; err != nil {
			return written, fmt.Errorf("the command has ended, or reads too slowly: %w", err)
		}
	}
	if time.Since(w.flushed) > time.Second {
		w.flushed, err = time.Now(), control.Flush()
	}
	return written, err
}
