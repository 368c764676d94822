package knative

import (
	"fmt"
	"strings"
)

// MaxCandidates is the most names that a suggestion is sought among. Without a
// bound, many errors beside many names would take quadratic time.
const MaxCandidates = 256

// Nearest returns the candidate of which word is most likely a misspelling.
func Nearest(word string, candidates ...string) (string, bool) {
	if len(candidates) > MaxCandidates || len(word) > maxNameLength {
		return "", false
	}
	word = strings.ToLower(word)
	best, bestDistance := "", min(max(len(word)/3, 1), 3)+1
	for _, candidate := range candidates {
		if max(len(word)-len(candidate), len(candidate)-len(word)) > bestDistance {
			continue
		}
		distance := editDistance(word, strings.ToLower(candidate))
		if distance < bestDistance || distance == bestDistance && candidate < best {
			best, bestDistance = candidate, distance
		}
	}
	return best, best != ""
}

// DidYouMean returns a clause to append to a message, or "" if no candidate is near.
func DidYouMean(word string, candidates ...string) string {
	if nearest, found := Nearest(word, candidates...); found {
		return fmt.Sprintf("; did you mean %q?", nearest)
	}
	return ""
}

// Choices is DidYouMean for a short, fixed set, which it lists if none is near.
func Choices(word string, choices ...string) string {
	if hint := DidYouMean(word, choices...); hint != "" {
		return hint
	}
	return "; the choices are " + strings.Join(choices, ", ")
}

// Choose returns the choice that equals value in any letter case.
func Choose(value string, choices ...string) (string, error) {
	for _, choice := range choices {
		if strings.EqualFold(value, choice) {
			return choice, nil
		}
	}
	return "", unknownValue(value, choices...)
}

func unknownValue(value string, choices ...string) error {
	return fmt.Errorf("unknown value %.80q%s", value, Choices(value, choices...))
}

// editDistance counts insertions, deletions, substitutions and swaps of neighbours.
func editDistance(a, b string) int {
	older, previous, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		older, previous, row = previous, row, older
		row[0] = i + 1
		for j := range len(b) {
			substitution := previous[j]
			if a[i] != b[j] {
				substitution++
			}
			row[j+1] = min(substitution, previous[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
