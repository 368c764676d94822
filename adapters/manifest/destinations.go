package manifest

import (
	"errors"
	"fmt"
	"net/url"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/routes"
)

// brokerScheme marks an address that a node treats as its own ingress.
const brokerScheme = "databelt"

// sink resolves the dead-letter sink of a delivery block, if there is one.
func (s brokerSet) sink(o *object, delivery *knative.Delivery) *routes.Destination {
	if delivery.Sink() == nil {
		return nil
	}
	return new(s.resolve(o, knative.DeadLetterSinkField, delivery.Sink()))
}

// resolve gives a destination the address that can be known without a cluster.
func (s brokerSet) resolve(o *object, field string, destination *knative.Destination) routes.Destination {
	if destination.Audience != "" {
		o.warn(field+".audience", "ignored, because Databelt sends no OIDC tokens")
	}
	resolved, errs := destination.Resolve(field, o.namespace, func(ref knative.Reference) (*url.URL, error) {
		switch {
		case ref.Kind == "Service" && (ref.APIVersion == "v1" || ref.APIVersion == "serving.knative.dev/v1"):
			address := &url.URL{Scheme: "http", Host: ref.Name + "." + ref.Namespace + ".svc.cluster.local"}
			if destination.CACerts != "" {
				address.Scheme = "https"
			}
			o.warn(field+".ref", "taken to be %s, which resolves only inside a cluster; elsewhere give a uri in place of the ref", address)
			return address, nil
		case ref.Kind == brokerKind && ref.APIVersion == knative.APIVersion:
			if destination.URI != "" {
				return nil, errors.New("a Broker has one address, so remove the uri beside this ref")
			}
			return s.brokerAddress(ref, o.report)
		}
		return nil, fmt.Errorf("only a cluster can resolve a %.80s of %.80s; give a uri, or refer to a Service (v1 or serving.knative.dev/v1) or a Broker (%s)",
			ref.Kind, ref.APIVersion, knative.APIVersion)
	})
	o.failAll(errs)
	return resolved
}

func (s brokerSet) brokerAddress(ref knative.Reference, r *report) (*url.URL, error) {
	id := ref.Namespace + "/" + ref.Name
	switch class, exists := s.classes[id]; {
	case !exists && !r.incomplete:
		return nil, fmt.Errorf("the manifests have no Broker %s%s", id, s.suggest(ref.Namespace, ref.Name))
	case exists && class != knative.Class:
		return nil, fmt.Errorf("only a cluster can resolve Broker %s, whose class is %q; give its address as a uri", id, class)
	}
	return &url.URL{Scheme: brokerScheme, Path: "/" + id}, nil
}
