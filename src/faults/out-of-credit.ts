import { textIn } from './cause-chain.js';
import { isLabelled } from './status.js';

const OUT_OF_CREDIT_LABELS = [
  // OpenAI, with a 429 or a 400
  'billing_hard_limit_reached',
  'billing_not_active',
  'insufficient_quota',
  // Anthropic, with a 402
  'billing_error',
];

/**
 * Whether a model provider's error says that the account is out of credit, so that waiting will not
 * help. Anthropic also reports this as an invalid request, which only its message tells apart.
 */
export const isOutOfCredit = (error: unknown): boolean =>
  isLabelled(error, OUT_OF_CREDIT_LABELS) ||
  textIn(error, 'message').includes('credit balance is too low');
