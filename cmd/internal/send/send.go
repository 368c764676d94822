// Package send posts a file or a stream as one binary-mode CloudEvent.
package send

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/google/uuid"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/state"
)

const (
	// DefaultSource is the source of an event that was given none.
	DefaultSource = "/databelt/send"

	workflowHeader = "Databelt-Workflow-Id"
	// Above this size a round trip to ask first costs less than sending in vain.
	askFirstAbove = 1 << 20
)

// Request says what to send where. An empty string leaves the default.
type Request struct {
	URL string
	// File is read, unless it is "" or "-". Then Stdin is; nil means no data.
	File  string
	Stdin io.Reader

	Type, Source, ID, Subject, ContentType, Workflow string
	// Attributes are further ones, each as name=value.
	Attributes []string
	Token      string
	// TLS says whom to trust; nil means the system's authorities.
	TLS *tls.Config

	// Progress is a terminal to draw a bar on, or nil.
	Progress io.Writer
}

// Result describes an event that was accepted.
type Result struct {
	ID          string `json:"id"`
	WorkflowID  string `json:"workflowId,omitempty"`
	Bytes       int64  `json:"bytes"`
	ContentType string `json:"contentType,omitempty"`
	Status      int    `json:"status"`
}

func (r Result) String() string {
	line := fmt.Sprintf("sent %s as event %s", units.FormatSize(r.Bytes), r.ID)
	if r.WorkflowID != "" {
		line += " in workflow " + r.WorkflowID
	}
	return line
}

// InputError marks an error that the same request would meet again: a bad URL or
// attribute, an unreadable file, or a 4xx answer.
type InputError struct{ error }

func (e InputError) Unwrap() error { return e.error }

// Post sends the event once. It follows no redirect, since a stream cannot be read twice.
func Post(ctx context.Context, r Request) (Result, error) {
	request, err := r.newHTTPRequest(ctx)
	if err != nil {
		return Result{}, InputError{err}
	}
	attributes, err := r.attributes()
	if err != nil {
		return Result{}, InputError{err}
	}
	data, err := openPayload(r.File, r.Stdin)
	if err != nil {
		return Result{}, InputError{err}
	}
	defer data.close()
	if attributes.Get("datacontenttype") == "" && data.contentType != "" {
		attributes = attributes.With(event.Text("datacontenttype", data.contentType))
	}
	event.SetHeaders(request.Header, attributes, false)

	body := newUpload(data, r.Progress)
	if data.size != 0 {
		request.Body, request.ContentLength = io.NopCloser(body), data.size
	}
	if data.size < 0 || data.size > askFirstAbove {
		request.Header.Set("Expect", "100-continue")
	}
	status, workflow, err := exchange(request, r.TLS)
	sent, readErr := body.finish()
	if readErr != nil {
		return Result{}, InputError{readErr}
	}
	if err != nil {
		return Result{}, err
	}
	if workflow == "" {
		workflow = attributes.Get(state.AttrWorkflowID)
	}
	return Result{attributes.Get("id"), workflow, sent, attributes.Get("datacontenttype"), status}, nil
}

func (r Request) newHTTPRequest(ctx context.Context) (*http.Request, error) {
	target, err := url.Parse(strings.TrimSpace(r.URL))
	if err != nil || target.Scheme != "http" && target.Scheme != "https" || target.Hostname() == "" {
		shown := redact.Tokens(r.URL[strings.LastIndexByte(r.URL, '@')+1:]) // without a password
		return nil, fmt.Errorf("%q is not a Broker's URL, such as http://127.0.0.1:8080/default/default", shown)
	}
	if port := target.Port(); port != "" {
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return nil, fmt.Errorf("the URL's port %s is above 65535", port)
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, target.String(), nil)
	if err != nil {
		return nil, err
	}
	// A token that was read from a file often ends in a line break.
	if token := strings.TrimSpace(r.Token); strings.ContainsFunc(token, unicode.IsControl) {
		return nil, errors.New("the token has a control character in it")
	} else if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	return request, nil
}

func (r Request) attributes() (event.Attributes, error) {
	attributes := event.Attributes{event.Text("type", r.Type)}
	for _, given := range [...]event.Attribute{
		event.Text("source", r.Source), event.Text("id", r.ID), event.Text("subject", r.Subject),
		event.Text("datacontenttype", r.ContentType), event.Text(state.AttrWorkflowID, r.Workflow),
	} {
		if given.Value != "" {
			attributes = append(attributes, given)
		}
	}
	for _, pair := range r.Attributes {
		name, value, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, fmt.Errorf("--attribute %q: write it as name=value", pair)
		}
		attributes = append(attributes, event.Text(strings.ToLower(name), value))
	}
	attributes = event.Attributes{
		event.Text("specversion", "1.0"), event.Text("source", DefaultSource), event.Text("id", uuid.NewString()),
		event.Text("time", time.Now().UTC().Format(time.RFC3339Nano)),
	}.With(attributes...)
	if !event.FitsBinary(attributes) {
		return nil, errors.New("the content type announces a whole event, but send posts the file as an event's data; use application/json")
	}
	return attributes, event.Validate(attributes)
}

func exchange(request *http.Request, secure *tls.Config) (status int, workflow string, err error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = secure
	// The default of a second is less than a round trip on some satellite links.
	transport.ExpectContinueTimeout = 5 * time.Second
	defer transport.CloseIdleConnections()
	client := http.Client{
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err
	}
	// The caller's own cause needs no escaping, and so can stay in the chain.
	if cause := context.Cause(request.Context()); err != nil && cause != nil {
		return 0, "", fmt.Errorf("sending to %s: %w", request.URL.Host, cause)
	}
	if err != nil {
		return 0, "", fmt.Errorf("sending to %s: %s", request.URL.Host, redact.Printable(err.Error()))
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return 0, "", refusal(response)
	}
	return response.StatusCode, redact.Printable(response.Header.Get(workflowHeader)), nil
}

func refusal(response *http.Response) error {
	const longestMessage = 1024
	text := strings.TrimSpace(fmt.Sprintf("the event was refused with %d %s", response.StatusCode, http.StatusText(response.StatusCode)))
	// The status says enough if the message breaks off.
	message, _ := io.ReadAll(io.LimitReader(response.Body, longestMessage))
	if line := strings.Join(strings.Fields(string(message)), " "); line != "" {
		text += ": " + line
	}
	for _, name := range [...]string{"Retry-After", "Location"} {
		if value := response.Header.Get(name); value != "" {
			text += fmt.Sprintf(" (%s: %.200s)", name, value)
		}
	}
	err := errors.New(redact.Printable(text))
	if response.StatusCode/100 == 4 {
		return InputError{err}
	}
	return err
}
