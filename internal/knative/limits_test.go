package knative

import (
	"testing"
	"time"
)

func TestQuotaAndDedupeBelongToABroker(t *testing.T) {
	if broker, _, errs := translate(options{"quota": "10MB", "dedupe": "PT10M"}, nil); len(errs) > 0 || broker.Broker.Quota != 10e6 || broker.Broker.Dedupe != 10*time.Minute {
		t.Errorf("got %+v and %v", broker, errs)
	}
	if broker, _, errs := translate(options{"quota": "none", "dedupe": "none"}, nil); len(errs) > 0 || broker.Broker.Quota != 0 || broker.Broker.Dedupe != 0 {
		t.Errorf("got %+v and %v", broker, errs)
	}
	for _, c := range [][3]string{
		{"quota", "0B", "write none"},
		{"quota", "lots", "lots"},
		{"qouta", "1MB", `did you mean "databelt.dev/quota"`},
		{"dedupe", "60", "no unit"},
		{"dedupe", "0s", "above zero"},
		{"dedup", "1m", `did you mean "databelt.dev/dedupe"`},
	} {
		_, _, errs := translate(options{c[0]: c[1]}, nil)
		expectOne(t, errs, c[0]+"]", c[2])
	}
	_, _, errs := translate(nil, options{"quota": "1MB"})
	expectOne(t, errs, "quota]", "belongs on a Broker")
}
