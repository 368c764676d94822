package kubernetes

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"
	discoveryv1 "k8s.io/api/discovery/v1"
	"knative.dev/pkg/network"

	"databelt.dev/databelt/adapters/kubernetes/internal/admit"
	"databelt.dev/databelt/adapters/kubernetes/internal/locate"
	"databelt.dev/databelt/internal/knative"
)

const (
	servingVersion = "serving.knative.dev/v1"
	// A revision has two Services. Only the private one always lists its pods;
	// the other may list the activator.
	serviceTypeLabel, privateService = "networking.internal.knative.dev/serviceType", "Private"
)

func (r *references) service(namespace, name string) *corev1.Service {
	r.consult(byService, namespace, name)
	return get[*corev1.Service](r.watch.services, namespace, name)
}

// endpointSlices returns those of one address family, which lists each pod once.
func (r *references) endpointSlices(index, namespace, name string) []*discoveryv1.EndpointSlice {
	r.consult(index, namespace, name)
	items, _ := r.watch.slices.ByIndex(index, namespace+"/"+name) // Both indexes exist.
	all := listOf[*discoveryv1.EndpointSlice](items)
	family := discoveryv1.AddressTypeIPv6
	if slices.ContainsFunc(all, func(s *discoveryv1.EndpointSlice) bool {
		return s.AddressType == discoveryv1.AddressTypeIPv4 && len(s.Endpoints) > 0
	}) {
		family = discoveryv1.AddressTypeIPv4
	}
	return slices.DeleteFunc(all, func(s *discoveryv1.EndpointSlice) bool { return s.AddressType != family })
}

func (r *references) Workload(ref *knative.Reference, address string) admit.Workload {
	if ref != nil && ref.APIVersion == servingVersion && ref.Kind == "Service" {
		return r.knativeWorkload(ref.Namespace, ref.Name)
	}
	target, err := url.Parse(address)
	if err != nil {
		return admit.Workload{}
	}
	host := strings.TrimSuffix(strings.ToLower(target.Hostname()), ".")
	parts := strings.Split(strings.TrimSuffix(host, "."+network.GetClusterDomainName()), ".")
	if inCluster := len(parts) == 2 || len(parts) == 3 && parts[2] == "svc"; !inCluster {
		return admit.Workload{}
	}
	switch service := r.service(parts[1], parts[0]); {
	case service == nil:
		return admit.Workload{}
	case service.Labels[servingService] == service.Name:
		return r.knativeWorkload(service.Namespace, service.Name)
	case service.Labels[servingRoute] != "":
		// Its endpoints are those of Knative's gateway.
		return admit.Workload{}
	default:
		pods := locate.Pods(r.endpointSlices(byService, service.Namespace, service.Name), directPort(service, target))
		return admit.Workload{Namespace: service.Namespace, Selector: service.Spec.Selector, Pods: pods}
	}
}

func throughService(*discoveryv1.EndpointSlice) int32 { return 0 }

// directPort finds the pods' port behind the one that target names.
func directPort(service *corev1.Service, target *url.URL) func(*discoveryv1.EndpointSlice) int32 {
	spec := service.Spec
	local := spec.InternalTrafficPolicy != nil && *spec.InternalTrafficPolicy == corev1.ServiceInternalTrafficPolicyLocal ||
		spec.TrafficDistribution != nil && *spec.TrafficDistribution == corev1.ServiceTrafficDistributionPreferSameNode
	number, err := strconv.ParseUint(cmp.Or(target.Port(), "80"), 10, 16)
	switch {
	case err != nil:
		return throughService
	case spec.ClusterIP == corev1.ClusterIPNone:
		// Nothing translates the ports of a headless Service.
		return func(*discoveryv1.EndpointSlice) int32 { return int32(number) }
	case local:
		return throughService
	}
	for _, port := range spec.Ports {
		if port.Port == int32(number) && cmp.Or(port.Protocol, corev1.ProtocolTCP) == corev1.ProtocolTCP {
			return locate.NamedPort(port.Name)
		}
	}
	return throughService
}

func (r *references) knativeWorkload(namespace, name string) admit.Workload {
	workload := admit.Workload{Namespace: namespace, Selector: map[string]string{servingService: name}}
	var service struct {
		Status struct {
			Traffic []struct {
				RevisionName string `json:"revisionName"`
				Percent      int64  `json:"percent"`
			} `json:"traffic"`
		} `json:"status"`
	}
	if r.read(knative.Reference{APIVersion: servingVersion, Kind: "Service", Namespace: namespace, Name: name}, &service) != nil {
		return workload
	}
	var revisions []string
	for _, target := range service.Status.Traffic {
		if target.Percent > 0 && !slices.Contains(revisions, target.RevisionName) {
			revisions = append(revisions, target.RevisionName)
		}
	}
	var private []*discoveryv1.EndpointSlice
	for _, revision := range revisions {
		for _, slice := range r.endpointSlices(byRevision, namespace, revision) {
			if slice.Labels[serviceTypeLabel] == privateService {
				private = append(private, slice)
			}
		}
	}
	// The port is the pod's queue-proxy, which counts calls for the autoscaler.
	// Only the gateway can split traffic between revisions.
	port := locate.NamedPort("http")
	if len(revisions) > 1 {
		port = throughService
	}
	workload.Pods = locate.Pods(private, port)
	return workload
}
