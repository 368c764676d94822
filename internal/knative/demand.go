package knative

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"databelt.dev/databelt/placement"
)

// maxQuantity is beyond any machine, and keeps sums finite.
const maxQuantity = 1e9

var numberAndUnit = regexp.MustCompile(`^\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*([A-Za-z]*)\s*$`)

func parseQuantity(text, what string, scales map[string]float64) (float64, error) {
	parts := numberAndUnit.FindStringSubmatch(text)
	if parts == nil || scales[parts[2]] == 0 {
		return 0, fmt.Errorf("%.80q is not %s", text, what)
	}
	number, err := strconv.ParseFloat(parts[1], 64)
	if number *= scales[parts[2]]; err != nil || number > maxQuantity {
		return 0, fmt.Errorf("%.80q is too large", text)
	}
	return number, nil
}

// ParseCPU reads cores as Kubernetes writes them.
func ParseCPU(text string) (float64, error) {
	return parseQuantity(text, "a number of cores, such as 2, 0.5 or 500m", map[string]float64{"": 1, "m": 1e-3})
}

// ParsePower returns watts.
func ParsePower(text string) (float64, error) {
	return parseQuantity(text, "a power, such as 15W, 500mW or 2kW",
		map[string]float64{"": 1, "W": 1, "w": 1, "mW": 1e-3, "kW": 1e3, "kw": 1e3, "KW": 1e3})
}

// ParseDistance returns kilometres. A bare number is refused, as it could be metres.
func ParseDistance(text string) (float64, error) {
	return parseQuantity(text, "a distance, such as 2000km or 500m", map[string]float64{"km": 1, "Km": 1, "KM": 1, "m": 1e-3})
}

// ParseNodeType reads a node type in any letter case.
func ParseNodeType(text string) (placement.NodeType, error) {
	choice, err := Choose(text, string(placement.Edge), string(placement.Cloud), string(placement.Satellite))
	return placement.NodeType(choice), err
}

// ParsePolicy reads a policy in any letter case.
func ParsePolicy(text string) (placement.Policy, error) {
	choice, err := Choose(text, string(placement.Successor), string(placement.Path), string(placement.Random), string(placement.Central))
	return placement.Policy(choice), err
}

// readOptional clears the target if the value is none.
func readOptional[T any](target *T, value string, parse func(string) (T, error)) (err error) {
	if *target = *new(T); !isNone(value) {
		*target, err = parse(value)
	}
	return err
}

func readReach(s *settings, value string) error {
	s.Reach = nil
	_, err := readEach(value, func(entry string) error {
		nodeType, err := ParseNodeType(entry)
		if !slices.Contains(s.Reach, nodeType) {
			s.Reach = append(s.Reach, nodeType)
		}
		return err
	})
	return err
}
