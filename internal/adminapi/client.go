package adminapi

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"databelt.dev/databelt/internal/redact"
)

const (
	// maxAnswer keeps a wrong address from filling memory.
	maxAnswer = 256 << 20
	// readTimeout leaves room for a node that waits for its peers.
	readTimeout = 2 * time.Minute
)

// Client asks one admin address.
type Client struct {
	base  string
	token string
	http  http.Client
}

// NewClient takes a URL, or HOST:PORT for plain HTTP.
func NewClient(address, token string, secure *tls.Config) (*Client, error) {
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	parsed, err := url.Parse(strings.TrimRight(address, "/"))
	if err != nil || parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Host == "" || parsed.User != nil || parsed.RawQuery+parsed.Fragment != "" {
		return nil, fmt.Errorf("want http://HOST:PORT or https://HOST:PORT, not %q", redact.Secrets(address))
	}
	return &Client{base: parsed.String(), token: strings.TrimSpace(token), http: http.Client{
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, TLSClientConfig: secure,
			DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// Close closes the client's idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Refusal is an answer other than 200.
type Refusal struct {
	Status int
	Failure
}

func (r *Refusal) Error() string {
	message := r.Failure.Error
	if r.Status == http.StatusUnauthorized {
		message += "; give it with --admin-token or DATABELT_ADMIN_TOKEN"
	}
	for _, u := range r.Unreachable {
		message += "; " + u.String()
	}
	return redact.Printable(message)
}

func (u Unreachable) String() string {
	return redact.Printable("node " + u.Node + " was not reachable: " + u.Reason)
}

func (c *Client) get(ctx context.Context, path string, answer any) error {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	return c.do(ctx, http.MethodGet, path, nil, answer)
}

func (c *Client) do(ctx context.Context, method, path string, body []byte, answer any) error {
	response, err := c.send(ctx, method, path, body)
	if err != nil {
		return err
	}
	defer response.Close()
	if err := json.NewDecoder(io.LimitReader(response, maxAnswer)).Decode(answer); err != nil {
		return fmt.Errorf("unreadable answer from %s: %w", c.base, err)
	}
	return nil
}

// laterFeatures says what a node of the first release cannot do, by the path that it lacks.
var laterFeatures = map[string]string{LinksPath: "list links", ChallengePath: "make a backup", DrainPath: "be drained"}

// send returns the body of a 200.
func (c *Client) send(ctx context.Context, method, path string, body []byte) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no answer from %s; is that a running node's --admin-listen address? %w", c.base, err)
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	decoder := json.NewDecoder(io.LimitReader(response.Body, maxAnswer))
	refusal := &Refusal{Status: response.StatusCode}
	if decoder.Decode(&refusal.Failure) != nil || refusal.Failure.Error == "" {
		if response.StatusCode == http.StatusBadRequest && request.URL.Scheme == "http" {
			return nil, fmt.Errorf("%s answered 400, as a node with a certificate does to plain HTTP; try https://", c.base)
		}
		if feature := laterFeatures[path]; response.StatusCode == http.StatusNotFound && feature != "" {
			return nil, fmt.Errorf("%s answered 404: the node runs an older release, which cannot %s, or that is not its --admin-listen address", c.base, feature)
		}
		return nil, fmt.Errorf("%s answered %d, and not as an admin address does; give the node's --admin-listen address, not its --listen address",
			c.base, response.StatusCode)
	}
	return nil, refusal
}

// Trace gathers the record of a workflow, given its id or one of its events'.
func (c *Client) Trace(ctx context.Context, id string) (trace Trace, err error) {
	// Escaping dots keeps an id such as .. from being read as part of the path.
	err = c.get(ctx, WorkflowsPath+strings.ReplaceAll(url.PathEscape(id), ".", "%2E"), &trace)
	return trace, err
}

// States calls visit with each page of states.
func (c *Client) States(ctx context.Context, visit func([]State) error) ([]Unreachable, error) {
	return eachPage(ctx, c, StatesPath, url.Values{}, func(page *States) (Paging, error) { return page.Paging, visit(page.States) })
}

// DeadLetters calls visit with each page of the selected dead letters.
func (c *Client) DeadLetters(ctx context.Context, which Selection, visit func([]DeadLetter) error) ([]Unreachable, error) {
	query := url.Values{"id": which.IDs, "trigger": {which.Trigger}}
	return eachPage(ctx, c, DeadLettersPath, query, func(page *DeadLetters) (Paging, error) { return page.Paging, visit(page.DeadLetters) })
}

func eachPage[Page any](ctx context.Context, c *Client, path string, query url.Values, visit func(*Page) (Paging, error)) ([]Unreachable, error) {
	unreachable := []Unreachable{}
	for {
		var page Page
		if err := c.get(ctx, path+"?"+query.Encode(), &page); err != nil {
			return unreachable, err
		}
		paging, err := visit(&page)
		// A node that is silent is waited for once, not on every page.
		for _, u := range paging.Unreachable {
			unreachable = append(unreachable, u)
			query.Add("skip", u.Node)
		}
		if err != nil || paging.Next == "" {
			return unreachable, err
		}
		query.Set("after", paging.Next)
	}
}

// Settle replays or drops dead letters. It takes as long as there are any.
func (c *Client) Settle(ctx context.Context, verb string, which Selection) (settled Settled, err error) {
	body, err := json.Marshal(which)
	if err == nil {
		err = c.do(ctx, http.MethodPost, DeadLettersPath+"/"+verb, body, &settled)
	}
	return settled, err
}
