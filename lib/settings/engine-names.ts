// Apart from the other settings, so that the broker's process can know them without loading valibot.
export const ENGINE_NAMES = ['embedded', 'mosquitto'] as const
export type EngineName = (typeof ENGINE_NAMES)[number]
