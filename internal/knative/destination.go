package knative

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"databelt.dev/databelt/internal/routes"
)

// The fields that hold destinations.
const (
	SubscriberField     = "spec.subscriber"
	DeadLetterSinkField = "spec.delivery.deadLetterSink"
)

// Resolve checks the destination in the given field of an object in the given
// namespace, and returns its address. For a ref it calls lookup, with the
// namespace filled in.
func (d *Destination) Resolve(field, namespace string, lookup func(Reference) (*url.URL, error)) (routes.Destination, []FieldError) {
	var errs fieldErrors
	resolved := routes.Destination{CACerts: d.CACerts}
	switch uri := strings.TrimSpace(d.URI); {
	case d.Ref != nil:
		ref := *d.Ref
		ref.Namespace = cmp.Or(ref.Namespace, namespace)
		resolved.URL = resolveRef(ref, uri, field, lookup, &errs)
	case uri == "":
		errs.add(field, "a uri or a ref is required")
	default:
		address, err := ParseHTTPURL(uri)
		if errs.check(field+".uri", err); err == nil {
			resolved.URL = address.String()
		}
	}
	if d.CACerts != "" && !x509.NewCertPool().AppendCertsFromPEM([]byte(d.CACerts)) {
		errs.add(field+".CACerts", "it holds no certificate in PEM form")
	}
	return resolved, errs
}

func resolveRef(ref Reference, uri, field string, lookup func(Reference) (*url.URL, error), errs *fieldErrors) string {
	if ref.APIVersion == "" {
		errs.add(field+".ref.apiVersion", "it is required")
	}
	if ref.Kind == "" {
		errs.add(field+".ref.kind", "it is required")
	}
	errs.check(field+".ref.name", objectName.check(ref.Name))
	errs.check(field+".ref.namespace", namespaceName.check(ref.Namespace))
	relative, err := url.Parse(uri)
	if err != nil || relative.IsAbs() || relative.Host != "" {
		errs.add(field+".uri", "beside a ref it must be a relative URL, such as /events")
	}
	if len(*errs) > 0 {
		return ""
	}
	base, err := lookup(ref)
	if err != nil {
		errs.check(field+".ref", err)
		return ""
	}
	if uri == "" {
		return base.String()
	}
	return base.ResolveReference(relative).String()
}

// ParseHTTPURL reads an absolute http or https URL. Its errors never show a password or a query.
func ParseHTTPURL(text string) (*url.URL, error) {
	shown := "it"
	if !strings.Contains(text, "@") {
		withoutQuery, _, _ := strings.Cut(text, "?")
		shown = fmt.Sprintf("%.200q", withoutQuery)
	}
	if !strings.Contains(text, "://") {
		return nil, fmt.Errorf("%s is not an absolute URL: begin it with http:// or https://", shown)
	}
	address, err := url.Parse(text)
	switch {
	case err != nil && strings.Contains(text, "@"):
		return nil, errors.New("it is not a valid URL")
	case err != nil:
		return nil, fmt.Errorf("%s is not a valid URL: %w", shown, errors.Unwrap(err))
	case address.Scheme != "http" && address.Scheme != "https":
		return nil, fmt.Errorf("%s must begin with http:// or https://", shown)
	case address.Hostname() == "":
		return nil, fmt.Errorf("%s has no host", shown)
	}
	if port, err := strconv.ParseUint(cmp.Or(address.Port(), "80"), 10, 16); err != nil || port == 0 {
		return nil, fmt.Errorf("%s has a port outside 1 to 65535", shown)
	}
	return address, nil
}
