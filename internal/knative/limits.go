package knative

import (
	"errors"

	"databelt.dev/databelt/internal/units"
)

func readQuota(s *settings, value string) error {
	err := readOptional(&s.quota, value, units.ParseSize)
	if err == nil && s.quota == 0 && !isNone(value) {
		return errors.New("a quota of zero would refuse every event; write none for no quota")
	}
	return err
}

func readDedupe(s *settings, value string) error {
	if isNone(value) {
		return nil
	}
	return readPositiveDuration(&s.dedupe, value)
}
