package adminapi

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"
)

// A backup takes two POSTs, so that the secret never crosses the wire and a
// recorded request is of no use. The first gets a Challenge. The second sends a
// BackupRequest, and gets the backup.
const (
	ChallengePath = "/_api/v1/backup/challenge"
	BackupPath    = "/_api/v1/backup"
)

// Challenge is good for one BackupRequest.
type Challenge struct {
	Nonce string `json:"nonce"`
}

// BackupRequest has a Proof for each secret that the caller knows.
type BackupRequest struct {
	Challenge
	Proofs [][]byte `json:"proofs"`
}

// Proof shows that its maker has the secret.
func (c Challenge) Proof(secret string) []byte {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte("databelt backup\n" + c.Nonce))
	return mac.Sum(nil)
}

// Backup has the node copy its store, and calls read with the copy.
func (c *Client) Backup(ctx context.Context, secrets []string, read func(io.Reader) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(readTimeout, func() { cancel(fmt.Errorf("%s has been silent for %s", c.base, readTimeout)) })
	defer silence.Stop()

	var request BackupRequest
	if err := c.do(ctx, http.MethodPost, ChallengePath, nil, &request.Challenge); err != nil {
		return err
	}
	for _, secret := range secrets {
		request.Proofs = append(request.Proofs, request.Proof(secret))
	}
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	response, err := c.send(ctx, http.MethodPost, BackupPath, body)
	if err != nil {
		return err
	}
	defer response.Close()
	return read(watchedReader{response, silence})
}

// watchedReader lets a timer run only while it waits.
type watchedReader struct {
	io.Reader
	silence *time.Timer
}

func (r watchedReader) Read(buffer []byte) (int, error) {
	r.silence.Reset(readTimeout)
	defer r.silence.Stop()
	return r.Reader.Read(buffer)
}
