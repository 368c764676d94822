package protocol1

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

const (
	connectPath = "/_api/v1/peer/connect"
	protocol    = "databelt-peer/1"

	headerHello = "Databelt-Hello"
	headerClock = "Databelt-Clock"
	headerProof = "Databelt-Proof"
	// headerReceipts says that the caller knows kindReceipt.
	headerReceipts = "Databelt-Receipts"
	// headerCodes says that the caller knows kindCodedFailure.
	headerCodes = "Databelt-Error-Codes"
)

// clock is the wall clock at the start plus the time since, so that it never
// steps back into hellos that were already forgotten.
type clock struct{ start time.Time }

func newClock() clock { return clock{time.Now()} }

func (c clock) now() int64 { return c.start.UnixNano() + int64(time.Since(c.start)) }

// hello opens a connection. stamp is the sender's guess at the receiver's clock.
type hello struct {
	from, to, nonce string
	stamp           int64
}

// derive returns a value that only a holder of the secret can compute, and
// that is of no use for another hello or purpose.
func (h hello) derive(secret, purpose string) []byte {
	var text []byte
	for _, field := range []string{protocol, purpose, h.from, h.to, h.nonce, strconv.FormatInt(h.stamp, 10)} {
		text = append(binary.AppendUvarint(text, uint64(len(field))), field...)
	}
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(text)
	return mac.Sum(nil)
}

func (h hello) proof(secret, purpose string) string {
	return hex.EncodeToString(h.derive(secret, purpose))
}

func (h hello) proves(secret, purpose, proof string) bool {
	return hmac.Equal([]byte(h.proof(secret, purpose)), []byte(proof))
}

func (h hello) header(secret string) http.Header {
	fields := url.Values{"from": {h.from}, "to": {h.to}, "nonce": {h.nonce}, "time": {strconv.FormatInt(h.stamp, 10)}}
	return http.Header{
		"Connection":   {"Upgrade"},
		"Upgrade":      {protocol},
		"User-Agent":   {""},
		headerHello:    {fields.Encode()},
		headerProof:    {h.proof(secret, "hello")},
		headerReceipts: {"1"},
		headerCodes:    {"1"},
	}
}

// verifyHello returns the hello in a request, and the secret that signed it.
func verifyHello(header http.Header, secrets []string) (h hello, secret string, ok bool) {
	const longest = 4 << 10
	text := header.Get(headerHello)
	if len(text) > longest {
		return h, "", false
	}
	fields, err := url.ParseQuery(text)
	if err != nil {
		return h, "", false
	}
	h = hello{from: fields.Get("from"), to: fields.Get("to"), nonce: fields.Get("nonce")}
	if h.stamp, err = strconv.ParseInt(fields.Get("time"), 10, 64); err != nil {
		return h, "", false
	}
	for _, secret := range secrets {
		if h.proves(secret, "hello", header.Get(headerProof)) {
			return h, secret, true
		}
	}
	return h, "", false
}

// tellClock returns the headers with which a receiver corrects the sender's guess.
func (h hello) tellClock(secret string, now int64) http.Header {
	text := strconv.FormatInt(now, 10)
	return http.Header{headerClock: {text}, headerProof: {h.proof(secret, "clock "+text)}}
}

func (h hello) toldClock(secret string, header http.Header) (now int64, ok bool) {
	text := header.Get(headerClock)
	now, err := strconv.ParseInt(text, 10, 64)
	return now, err == nil && h.proves(secret, "clock "+text, header.Get(headerProof))
}
